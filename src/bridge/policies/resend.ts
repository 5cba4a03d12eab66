import { backoff } from '../../base/time.js';
import type { Call } from '../call.js';
import type { Calls } from '../dispatcher.js';

/** No broker restarts, or finds that a node is down, faster than this. */
const RESTART_TIME = 1000;
const ELECTION_TIME = 15_000;
/** Each new call earns this much of a resend, so resends add at most a fifth to the load in the long run. */
const EARNED_PER_CALL = 0.2;

/** Sends `idempotent` calls again when they, or their replies, may have been lost. */
export class Resends {
  readonly #timers = new Map<Call, NodeJS.Timeout>();
  readonly #maxBudget: number;
  #budget: number;
  #reconnectedAt = -Infinity;

  constructor(private readonly calls: Calls) {
    this.#maxBudget = Math.min(Math.max(calls.settings.maxPending, 1000), 100_000);
    this.#budget = this.#maxBudget;
    let lost = { url: '', at: 0 };
    calls.link
      .on('disconnect', ({ url, silent }) => {
        lost = { url, at: silent ? -Infinity : performance.now() };
      })
      .on('connect', ({ url, reconnect }) => {
        // After a mere cut, confirmed requests are still in their queues and their replies still come.
        if (!reconnect || (url === lost.url && performance.now() - lost.at < RESTART_TIME)) return;
        this.#reconnectedAt = performance.now();
        for (const call of calls.pending.values()) if (call.inFlight && !call.handler.independent) this.retry(call, 3);
      });
  }

  earn(): void {
    if (this.#budget < this.#maxBudget) this.#budget += EARNED_PER_CALL;
  }

  /** Says whether the call will be sent again. `patience` lengthens the wait, for a reply that may yet come. */
  retry(call: Call, patience = 0): boolean {
    if (call.ended || call.hasAnswer || !call.options.idempotent) return false;
    if (!call.inFlight) return true;
    if (call.resends >= this.calls.settings.maxResends || this.#budget < 1) return false;
    this.#budget--;
    call.queuedAgain();
    const send = (): void => {
      this.#timers.delete(call);
      if (!call.hasAnswer) this.calls.outbox.add(call);
    };
    this.#timers.set(call, setTimeout(send, backoff(call.resends++ + patience)));
    return true;
  }

  /** Soon after a failover, a nack more likely means an election than a full queue. */
  retryNacked(call: Call): boolean {
    return performance.now() - this.#reconnectedAt < ELECTION_TIME && this.retry(call, 4);
  }

  forget(call: Call): void {
    if (this.#timers.size === 0) return;
    clearTimeout(this.#timers.get(call));
    this.#timers.delete(call);
  }
}
