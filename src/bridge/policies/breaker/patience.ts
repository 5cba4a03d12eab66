import type { Call } from '../../call.js';
import { WINDOW } from './circuit.js';

/** Each answer multiplies the weight of earlier answers by this factor, so roughly the last ten answers count. */
const KEPT = 0.9;

/**
 * Distinguishes a target that is too slow for calls with short timeouts from a target that fails every call. While the
 * target still replies, an open breaker lets through the calls whose timeout is longer than the timeouts that expired.
 */
export class Patience {
  lastReplyAt = -Infinity;
  /** The lowest latency that the target has shown. */
  fastest = Infinity;
  #lastTimeoutAt = -Infinity;
  /** When the target last replied within `WINDOW` of another call's timing out. */
  #repliedAmidTimeoutsAt = -Infinity;
  /** The timeout of the calls that are timing out, and the start time of the latest such call. */
  #failed = { timeout: Infinity, startedAt: 0 };
  #answers = 0;
  #errors = 0;

  /** @param maxErrorShare the share of 5xx answers above which the target counts as failing for every call */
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

  /** Keeps the longest expired timeout while the breaker is open. Otherwise keeps the latest, which may open it. */
  timedOut({ timeout, startedAt }: Call, isOpen: boolean): void {
    this.#lastTimeoutAt = performance.now();
    if (!isOpen || timeout >= this.#failed.timeout || this.#failed.timeout === Infinity)
      this.#failed = { timeout, startedAt };
  }

  /** Forgets the failures. Called when the breaker closes. */
  reset(): void {
    this.#failed = { timeout: Infinity, startedAt: 0 };
    this.#answers = this.#errors = 0;
  }

  /**
   * Whether an open breaker should let this call through because of its longer timeout.
   * @param mayYetAnswer whether pending calls are still too recent to show if the target replies
   */
  spares({ timeout }: Call, mayYetAnswer: boolean): boolean {
    if (timeout <= this.#failed.timeout || this.#errors > this.#answers * this.maxErrorShare) return false;
    if (mayYetAnswer || this.lastReplyAt > this.#failed.startedAt) return true;
    return performance.now() - this.#repliedAmidTimeoutsAt < WINDOW;
  }
}
