import type { Call } from '../../call.js';
import { WINDOW } from './circuit.js';

/** Each answer lowers the weight of the earlier ones by this factor, so that about the last ten count. */
const KEPT = 0.9;

/**
 * Tells a target that is too slow for impatient calls from one that fails everybody. While the target still answers, an
 * open breaker refuses only the calls that have no more time than those that timed out.
 */
export class Patience {
  lastReplyAt = -Infinity;
  /** The lowest latency that the target has shown. */
  fastest = Infinity;
  #lastTimeoutAt = -Infinity;
  /** When the target last replied although other calls had just timed out. */
  #repliedAmidTimeoutsAt = -Infinity;
  /** The timeout of the calls that the target is failing, and when the latest of them began. */
  #failed = { timeout: Infinity, startedAt: 0 };
  #answers = 0;
  #errors = 0;

  /** @param maxErrorShare the share of 5xx answers above which the target fails everybody */
  constructor(private readonly maxErrorShare: number) {}

  replied({ startedAt }: Call): void {
    this.lastReplyAt = performance.now();
    this.fastest = Math.min(this.fastest, this.lastReplyAt - startedAt);
    if (this.lastReplyAt - this.#lastTimeoutAt < WINDOW) this.#repliedAmidTimeoutsAt = this.lastReplyAt;
  }

  answered(isError: boolean): void {
    this.#answers = this.#answers * KEPT + 1;
    this.#errors = this.#errors * KEPT + Number(isError);
  }

  /** While the breaker is open, the longest timeout counts. Otherwise the latest does, since that is what opens it. */
  timedOut({ timeout, startedAt }: Call, isOpen: boolean): void {
    this.#lastTimeoutAt = performance.now();
    if (!isOpen || timeout >= this.#failed.timeout || this.#failed.timeout === Infinity)
      this.#failed = { timeout, startedAt };
  }

  /** Forgets the failures, when the breaker has closed. */
  reset(): void {
    this.#failed = { timeout: Infinity, startedAt: 0 };
    this.#answers = this.#errors = 0;
  }

  /** @param mayYetAnswer calls are under way that have had too little time to show whether the target answers */
  spares({ timeout }: Call, mayYetAnswer: boolean): boolean {
    if (timeout <= this.#failed.timeout || this.#errors > this.#answers * this.maxErrorShare) return false;
    if (mayYetAnswer || this.lastReplyAt > this.#failed.startedAt) return true;
    return performance.now() - this.#repliedAmidTimeoutsAt < WINDOW;
  }
}
