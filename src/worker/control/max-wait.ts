import { REPLY, REQUEST } from '../../wire/message.js';
import type { Gate } from '../gate.js';

/**
 * The worker's part of load shedding. A bridge that is shedding load says how long each request may wait, and a request
 * that has waited longer is skipped. A redelivered request is exempt: its time went in another worker, not in a
 * backlog.
 */
export const maxWaitGate: Gate = {
  screen(job): undefined {
    const maxWait = job.request.headers?.[REQUEST.maxWait];
    if (typeof maxWait !== 'number' || job.request.redelivered) return;
    if (job.ttl - job.remaining() > maxWait) job.stop('expired');
  },

  /** Names the queue in the reply, because a bridge that sends to an exchange cannot tell which queue to monitor. */
  finishing(job, reply): void {
    if (reply && job.request.headers?.[REQUEST.maxWait] !== undefined) {
      reply.headers = { ...reply.headers, [REPLY.from]: job.queue };
    }
  },
};
