import { REPLY, REQUEST } from '../../wire/message.js';
import type { Gate } from '../gate.js';

/**
 * The worker's part of load shedding. A bridge that is shedding says how long each request may wait, and a request that
 * has waited longer is skipped. A redelivered one has spent its time in another worker, and not in a backlog.
 */
export const maxWaitGate: Gate = {
  screen(job): undefined {
    const maxWait = job.request.headers?.[REQUEST.maxWait];
    if (typeof maxWait !== 'number' || job.request.redelivered) return;
    if (job.ttl - job.remaining() > maxWait) job.stop('expired');
  },

  /** A bridge that sends to an exchange does not know which queue to look at. */
  finishing(job, reply): void {
    if (reply && job.request.headers?.[REQUEST.maxWait] !== undefined) {
      reply.headers = { ...reply.headers, [REPLY.from]: job.queue };
    }
  },
};
