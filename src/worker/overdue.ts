import { inNeutralContext } from '../base/async-context.js';
import type { Logger } from '../base/log.js';
import type { Job } from './job.js';
import type { RunningJobs } from './running-jobs.js';

/** A handler that is still running this many milliseconds after its deadline or its abort is probably hung. */
export const OVERDUE_AFTER = 30_000;
const CHECK_EVERY = 1000;

const isOverdue = (job: Job): boolean =>
  !job.isOver && performance.now() - Math.min(job.deadline, job.stoppedAt) >= OVERDUE_AFTER;

/**
 * Finds one queue's hung handlers. A hung handler keeps its concurrency slot, because it may still be using the
 * resource that `concurrency` protects.
 */
export class Overdue {
  readonly #logged = new WeakSet<Job>();
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly running: RunningJobs,
    private readonly logger: Logger,
  ) {}

  get count(): number {
    return this.running.values().filter(isOverdue).length;
  }

  /** Starts the timer that checks all the queue's handlers. The timer stops when no handler is left to check. */
  watch(): void {
    this.#timer ??= inNeutralContext(() => setTimeout(this.#check, CHECK_EVERY).unref());
  }

  close(): void {
    clearTimeout(this.#timer);
  }

  readonly #check = (): void => {
    this.#timer = undefined;
    for (const job of this.running.values()) {
      if (this.#logged.has(job)) continue;
      if (isOverdue(job)) this.#log(job);
      else this.watch();
    }
  };

  #log(job: Job): void {
    this.#logged.add(job);
    const what = `The handler of ${JSON.stringify(job.queue)} is still running ${OVERDUE_AFTER / 1000} s after its caller stopped waiting`;
    this.logger.error(
      job.logFields,
      `${what}, and keeps its share of the concurrency; pass ctx.signal to whatever it waits for`,
    );
  }
}
