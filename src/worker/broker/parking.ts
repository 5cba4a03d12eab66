import { randomUUID as uuid } from 'node:crypto';
import { messageOf } from '../../base/log.js';
import { within } from '../../base/time.js';
import { copyOf, publishConfirmed } from '../../transport/copy.js';
import type { Link } from '../../transport/link.js';
import { PARKED, parkedQueueOf } from '../../wire/parking.js';
import type { Job } from '../job.js';
import type { WorkerEvents } from '../types.js';

/** The oldest requests make room. The queue is classic because a quorum queue would count each listing as a delivery. */
const ARGUMENTS = { 'x-queue-type': 'classic', 'x-max-length': 10_000, 'x-max-length-bytes': 256 * 1024 * 1024 };
const DECLARE_TIMEOUT = 2000;

/** Keeps requests that must not run again in a queue beside their own, for an operator to look at. */
export class Parking {
  constructor(
    private readonly link: Link,
    private readonly announce: (event: WorkerEvents['parked']) => void,
  ) {}

  /** Resolves to whether the broker has the request, and never rejects. The caller still has to answer and ack it. */
  async park(job: Job, reason: string): Promise<boolean> {
    const { queue, request, acks } = job;
    const parkedQueue = parkedQueueOf(queue);
    const { correlationId } = request;
    // If the declaration is refused, an operator may have made the queue already.
    await within(
      DECLARE_TIMEOUT,
      this.link.withChannel((channel) => channel.declareQueue(parkedQueue, { arguments: ARGUMENTS })),
    );
    const headers = { [PARKED.id]: uuid(), [PARKED.at]: Date.now(), [PARKED.reason]: reason };
    const copy = { ...copyOf(request, headers), persistent: true };
    const problem = await publishConfirmed(this.link, parkedQueue, copy).then(() => undefined, messageOf);
    const kept = problem === undefined;
    job.parked = kept;
    // The request has gone back to its queue, and whoever gets it next parks it.
    if (!kept && !acks.channel.open) return false;
    const where = kept ? `It is kept in ${JSON.stringify(parkedQueue)}` : `It could not be kept: ${problem}`;
    this.link.logger.error(
      { queue, correlationId },
      `A request on ${JSON.stringify(queue)} will not be run again: ${reason}. ${where}`,
    );
    this.announce({ queue, correlationId, reason, kept });
    return kept;
  }
}
