import type { Message } from '../wire/message.js';
import { wasRedelivered } from '../wire/parking.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../wire/reply.js';
import type { Hold, Job } from './job.js';
import type { RunningJobs } from './running-jobs.js';

/** A check that a request passes before its handler runs. */
export interface Gate {
  /**
   * Returns false to make the job, and those behind it, wait. The gate must then call the consumer's `advance` later.
   */
  isReady?(job: Job): boolean;
  /** Keeps the handler from running, either by stopping the job or by returning the reply to send instead. */
  screen?(job: Job, running: RunningJobs): Message | undefined;
  /**
   * Takes a job that has passed every `screen` out of line. It keeps its share of the concurrency, and the jobs behind
   * it go ahead. Only the first gate that returns a hold gets the job.
   */
  hold?(job: Job): Hold | undefined;
  /** A hold has put the job's request back in its queue, so this delivery will neither run nor end. */
  replaced?(job: Job): void;
}

/** For a handler with `runRedelivered: false`. */
export const refuseRedelivered: Gate = {
  screen: (job) => (wasRedelivered(job.request) ? encodeFailure(OUTCOME_UNKNOWN) : undefined),
};
