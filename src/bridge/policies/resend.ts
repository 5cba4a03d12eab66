import { backoff } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import type { Call, Setback } from '../call.js';
import type { Settings } from '../options.js';
import type { Policy } from '../policy.js';

/** A broker needs at least this many milliseconds to restart, or to notice that one of its nodes is down. */
const RESTART_TIME = 1000;
/** For this long after a failover, a nack more likely comes from a quorum queue's election than from a full queue. */
const ELECTION_TIME = 15_000;
/** Each call adds this to the resend budget and each resend takes 1, so resends add at most 20% to long-run load. */
const BUDGET_PER_CALL = 0.2;

/** Sends `idempotent` calls again when they, or their replies, may have been lost. */
export class ResendPolicy implements Policy {
  /** The idempotent calls that are pending. */
  readonly #calls = new Map<Call, { resends: number; timer?: NodeJS.Timeout }>();
  readonly #maxBudget: number;
  #budget: number;
  #reconnectedAt = -Infinity;

  constructor(link: Link, { maxPending }: Settings) {
    this.#maxBudget = Math.min(Math.max(maxPending, 1000), 100_000);
    this.#budget = this.#maxBudget;
    let lost = { url: '', at: 0 };
    link
      .on('disconnect', ({ url, silent }) => {
        lost = { url, at: silent ? -Infinity : performance.now() };
      })
      .on('connect', ({ url, reconnect }) => {
        // A quick reconnect to the same node means that only the connection dropped. Confirmed requests are then still
        // in their queues and their replies will still arrive, so nothing is resent.
        if (!reconnect || (url === lost.url && performance.now() - lost.at < RESTART_TIME)) return;
        this.#reconnectedAt = performance.now();
        for (const call of this.#calls.keys()) if (call.inFlight && call.usesReplyQueue) this.#resend(call, 3);
      });
  }

  begin(call: Call): void {
    if (this.#budget < this.#maxBudget) this.#budget += BUDGET_PER_CALL;
    if (call.idempotent) this.#calls.set(call, { resends: 0 });
  }

  recover(call: Call, setback: Setback): boolean {
    if (setback !== 'nacked') return this.#resend(call, 0);
    return performance.now() - this.#reconnectedAt < ELECTION_TIME && this.#resend(call, 4);
  }

  end(call: Call): void {
    if (!call.idempotent) return;
    clearTimeout(this.#calls.get(call)?.timer);
    this.#calls.delete(call);
  }

  /**
   * Returns whether the call will be resent. The backoff is doubled `doublings` extra times, which leaves time for a
   * late reply to arrive or for a leader election to end.
   */
  #resend(call: Call, doublings: number): boolean {
    const state = this.#calls.get(call);
    if (!state || call.hasAnswer) return false;
    if (!call.inFlight) return true;
    if (state.resends >= call.settings.maxResends || this.#budget < 1) return false;
    this.#budget--;
    call.queuedAgain();
    state.timer = setTimeout(() => call.hasAnswer || call.send(), backoff(state.resends++ + doublings));
    return true;
  }
}
