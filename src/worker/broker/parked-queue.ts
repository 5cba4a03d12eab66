import { isDeepStrictEqual } from 'node:util';
import type { Link } from '../../transport/link.js';
import { isQuorum, type QueueArguments } from '../../transport/memory/arguments.js';
import { ACCESS_REFUSED, isBrokerError } from '../../transport/transport.js';
import { parkedQueueOf, secondParkedQueueOf } from '../../wire/parking.js';
import { declareOrAdopt } from './queue-arguments.js';

/** A parked queue has no length limit. If a policy gives it one, it refuses new requests instead of dropping old ones. */
const CLASSIC = { 'x-queue-type': 'classic', 'x-overflow': 'reject-publish' };
/** A quorum queue counts each listing as a delivery. RabbitMQ 3 cannot turn the limit off, so it is set out of reach. */
const QUORUM = { ...CLASSIC, 'x-queue-type': 'quorum', 'x-delivery-limit': 1_000_000 };
/** Version 0.1 declares the queue with this limit, at which it drops its oldest requests. */
const EARLIER_MAX_LENGTH = 10_000;

export interface ParkedQueue {
  name: string;
  /** How many more requests it is known to take without dropping one. */
  room: number;
}

/**
 * Declares the queue in which to park a queue's requests, which has that queue's type. The second name is used if an
 * earlier release has declared the first in a way that is less safe.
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
      // Someone else may have declared it, and that may have been an earlier release.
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
