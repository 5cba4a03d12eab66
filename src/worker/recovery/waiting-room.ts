import type { QueueConsumer } from '../consumer.js';
import type { Job } from '../job.js';
import { DEFAULT_CONCURRENCY } from '../options.js';
import type { Redelivery } from './counter.js';
import type { Examination } from './examination.js';
import { onceNoSuspectRuns } from './neighbours.js';

/** A waiting request is examined again after this many milliseconds. */
const RECHECK_AFTER = 250;

/** Holds one queue's redelivered requests that may not run yet. They take no concurrency slot or prefetch slot. */
export class WaitingRoom {
  readonly #waiting = new Set<Redelivery>();
  #timer: NodeJS.Timeout | undefined;
  #isRechecking = false;
  #hasLogged = false;
  closed = false;

  constructor(
    private readonly consumer: QueueConsumer,
    private readonly examine: (requests: Redelivery[]) => Examination,
  ) {}

  add(request: Redelivery): 'leave' {
    this.#waiting.add(request);
    this.recheckLater();
    return 'leave';
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.#timer);
  }

  recheckLater(): void {
    if (this.closed) return;
    const { subscription, plan } = this.consumer;
    // Raise the prefetch by the number of waiting requests, but cap it so that a worker cannot take a whole backlog.
    subscription.allowExtra(Math.min(this.#waiting.size, Math.max(plan.concurrency, DEFAULT_CONCURRENCY)));
    if (this.#waiting.size === 0) return;
    this.#timer ??= setTimeout(this.#recheck, RECHECK_AFTER).unref();
    onceNoSuspectRuns(this.#recheck);
  }

  /** Returns the requests that no longer have to wait to the consumer, which puts them through `admit` again. */
  readonly #recheck = async (): Promise<void> => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#isRechecking || this.closed) return;
    this.#isRechecking = true;
    const waiting = [...this.#waiting];
    const { complete, find } = this.examine(waiting);
    await complete;
    const due: Job[] = [];
    let [oneRunsAlone, suspects] = [false, 0];
    for (const request of waiting) {
      const { job } = request;
      const { decision, history } = find(request);
      const mustWait = decision === 'wait' || (decision === 'run alone' && oneRunsAlone);
      if (mustWait && job.acks.channel.open && job.remaining() > 0) {
        if (history.unexplainedDeaths > 0 && !history.stalled && !history.diedAlone) suspects++;
        continue;
      }
      oneRunsAlone ||= decision === 'run alone';
      this.#waiting.delete(request);
      if (job.acks.channel.open) due.push(job);
    }
    this.#isRechecking = false;
    this.#log(suspects);
    if (!this.closed) this.consumer.putBack(due);
    this.recheckLater();
  };

  /** Logs when suspects begin to wait for each other, and when no request waits any more. */
  #log(suspects: number): void {
    if (this.#hasLogged ? this.#waiting.size > 0 : suspects === 0) return;
    this.#hasLogged = !this.#hasLogged;
    const { queue, subscription } = this.consumer;
    const what = `Requests on ${JSON.stringify(queue)} that were running when a worker died`;
    const text = this.#hasLogged
      ? `now run one at a time, to find the cause; ${suspects} ${suspects === 1 ? 'is' : 'are'} waiting`
      : 'no longer wait';
    subscription.logger.warn({ queue, waiting: suspects }, `${what} ${text}`);
  }
}
