import type { Message } from '../wire/message.js';
import { wasRedelivered } from '../wire/parking.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../wire/reply.js';
import type { Job } from './job.js';
import type { RunningJobs } from './running-jobs.js';

/** A check that a request passes before its handler runs. */
export interface Gate {
  /**
   * Returns false to make the job, and those behind it, wait. The gate must then call the consumer's `advance` later.
   */
  isReady?(job: Job): boolean;
  /** Keeps the handler from running, either by stopping the job or by returning the reply to send instead. */
  screen?(job: Job, running: RunningJobs): Message | undefined;
  /** Sees each job as it ends, and may add to its reply. */
  finishing?(job: Job, reply: Message | undefined): void;
}

/** For a handler with `runRedelivered: false`. */
export const refuseRedelivered: Gate = {
  screen: (job) => (wasRedelivered(job.request) ? encodeFailure(OUTCOME_UNKNOWN) : undefined),
};
