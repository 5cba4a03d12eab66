import { inNextTurn } from '../../base/turns.js';
import type { Gate } from '../gate.js';

/** Milliseconds for which handlers may be started without the event loop getting a turn. */
const MAX_BUSY = 5;

/**
 * Replies are written when the event loop turns. Without this gate, handlers that compute would run one after another
 * for everything that was delivered together, and the first reply would wait for the last handler.
 */
export class TurnLimit implements Gate {
  #turnStartedAt: number | undefined;
  #paused = false;

  constructor(private readonly proceed: () => void) {}

  isReady(): boolean {
    if (this.#paused) return false;
    const now = performance.now();
    if (this.#turnStartedAt === undefined) {
      this.#turnStartedAt = now;
      inNextTurn(this.#endTurn);
    }
    this.#paused = now - this.#turnStartedAt > MAX_BUSY;
    return !this.#paused;
  }

  readonly #endTurn = (): void => {
    this.#turnStartedAt = undefined;
    // The write of this turn's replies was scheduled later than this callback, so it needs one more turn.
    if (this.#paused) inNextTurn(this.#resume);
  };

  readonly #resume = (): void => {
    this.#paused = false;
    this.proceed();
  };
}
