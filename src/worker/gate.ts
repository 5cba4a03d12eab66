import type { Message } from '../wire/message.js';
import { wasRedelivered } from '../wire/parking.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../wire/reply.js';
import type { Job } from './job.js';
import type { RunningJobs } from './running-jobs.js';

/** A check that a request passes before its handler runs. */
export interface Gate {
  /** Returns false to make this job and all later jobs wait. The gate must call the consumer's `advance` afterwards. */
  isReady?(job: Job): boolean;
  /** Keeps the handler from running, either by stopping the job or by returning the reply to send instead. */
  screen?(job: Job, running: RunningJobs): Message | undefined;
  /** Called as each job ends, for a queue's own gates only. It may add headers to the job's reply. */
  finishing?(job: Job, reply: Message | undefined): void;
}

/** Answers a redelivered request with `OUTCOME_UNKNOWN`, for a handler with `runRedelivered: false`. */
export const refuseRedelivered: Gate = {
  screen: (job) => (wasRedelivered(job.request) ? encodeFailure(OUTCOME_UNKNOWN) : undefined),
};
