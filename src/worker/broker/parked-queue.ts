import { isDeepStrictEqual } from 'node:util';
import type { Link } from '../../transport/link.js';
import { isQuorum, type QueueArguments } from '../../transport/memory/arguments.js';
import { ACCESS_REFUSED, isBrokerError } from '../../transport/transport.js';
import { parkedQueueOf, secondParkedQueueOf } from '../../wire/parking.js';
import { declareOrAdopt } from './queue-arguments.js';

/** A parked queue has no length limit. If a policy sets a limit, the queue refuses new requests and keeps the old. */
const CLASSIC = { 'x-queue-type': 'classic', 'x-overflow': 'reject-publish' };
/** Listing parked requests counts towards the delivery limit. RabbitMQ 3 cannot disable that limit, so it is huge. */
const QUORUM = { ...CLASSIC, 'x-queue-type': 'quorum', 'x-delivery-limit': 1_000_000 };
/** stashbridge 0.1 declares the parked queue with this length limit, at which the queue drops its oldest requests. */
const EARLIER_MAX_LENGTH = 10_000;

export interface ParkedQueue {
  name: string;
  /** How many more requests the queue is known to accept without dropping an old request. */
  room: number;
}

/**
 * Declares the parked queue for `queue`, with the same queue type. The second name is used if an earlier release has
 * declared the first name less safely: as a queue that drops requests when full, or that is not replicated.
 */
export async function openParkedQueue(link: Link, queue: string, queueArguments: QueueArguments): Promise<ParkedQueue> {
  const names = [parkedQueueOf(queue), secondParkedQueueOf(queue)];
  const wanted = isQuorum(queueArguments) ? QUORUM : CLASSIC;
  let onOneNode: ParkedQueue | undefined;
  for (const name of names) {
    try {
      const args = await declareOrAdopt(link, name, wanted);
      if (!args || dropsWhenFull(args)) continue;
      // The broker ignores the delivery limit when it compares the arguments of a classic queue.
      const { 'x-delivery-limit': _, ...rest } = args;
      if (wanted === CLASSIC || !isDeepStrictEqual(rest, CLASSIC)) return { name, room: Infinity };
      onOneNode ??= { name, room: Infinity };
    } catch (error) {
      if (onOneNode) break;
      if (!isBrokerError(error, ACCESS_REFUSED)) throw error;
      // This broker user may not declare the queue. It may exist anyway, with the length limit of an earlier release.
      const count = await link
        .withChannel(async (channel) => (await channel.count(name)).messages)
        .catch((cause) => (isBrokerError(cause, ACCESS_REFUSED) ? 0 : Promise.reject(error)));
      return { name, room: EARLIER_MAX_LENGTH - count };
    }
  }
  if (onOneNode) return onOneNode;
  throw new Error(`both ${names.map((name) => JSON.stringify(name)).join(' and ')} may drop requests when full`);
}

function dropsWhenFull(args: QueueArguments): boolean {
  const isLimited = 'x-max-length' in args || 'x-max-length-bytes' in args;
  return isLimited && !String(args['x-overflow']).startsWith('reject-publish');
}
