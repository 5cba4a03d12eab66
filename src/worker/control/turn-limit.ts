import { inNextTurn } from '../../base/turns.js';
import type { Gate } from '../gate.js';

/** Within one event-loop tick, handlers are started for at most this many milliseconds. */
const MAX_BUSY = 5;

/**
 * Replies are written to the socket only at the end of an event-loop tick. Without this gate, CPU-bound handlers would
 * run back to back for all requests delivered together, and the first reply would wait for the last handler.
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
    // The write of this tick's replies was scheduled after this callback, so wait one more tick before resuming.
    if (this.#paused) inNextTurn(this.#resume);
  };

  readonly #resume = (): void => {
    this.#paused = false;
    this.proceed();
  };
}
