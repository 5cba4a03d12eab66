import type { Link } from '../../transport/link.js';
import { declaring } from '../../transport/refusable.js';
import { ACCESS_REFUSED, isBrokerError, PRECONDITION_FAILED } from '../../transport/transport.js';
import { parkedQueueOf, secondParkedQueueOf } from '../../wire/parking.js';

/**
 * The queue is classic because a quorum queue would count each listing as a delivery. It has no limit, and if a policy
 * gives it one, it refuses new requests instead of dropping old ones.
 */
const ARGUMENTS = { 'x-queue-type': 'classic', 'x-overflow': 'reject-publish' };
/** Earlier releases declare the queue with this limit, at which it drops its oldest requests. */
const EARLIER_MAX_LENGTH = 10_000;
const DIFFERENCE = /inequivalent arg '([\w-]+)'.* but current is (?:none|(?:the value )?'([^']*)')/s;

export interface ParkedQueue {
  name: string;
  /** How many more requests it is known to take without dropping one. */
  room: number;
}

/** Declares the queue in which to park a queue's requests. It is the second one if the first drops requests when full. */
export async function openParkedQueue(link: Link, queue: string): Promise<ParkedQueue> {
  const names = [parkedQueueOf(queue), secondParkedQueueOf(queue)];
  for (const name of names) {
    try {
      if (await keepsEverything(link, name)) return { name, room: Infinity };
    } catch (error) {
      if (!isBrokerError(error, ACCESS_REFUSED)) throw error;
      // Someone else may have declared it, and that may have been an earlier release.
      const count = await link
        .withChannel(async (channel) => (await channel.count(name)).messages)
        .catch((cause) => (isBrokerError(cause, ACCESS_REFUSED) ? 0 : Promise.reject(error)));
      return { name, room: EARLIER_MAX_LENGTH - count };
    }
  }
  throw new Error(`both ${names.map((name) => JSON.stringify(name)).join(' and ')} may drop requests when full`);
}

/** AMQP cannot read a queue's arguments, but each refused declaration names one that differs, with its value. */
async function keepsEverything(link: Link, name: string): Promise<boolean> {
  const args: Record<string, unknown> = { ...ARGUMENTS };
  const learned = new Set<string>();
  for (;;) {
    try {
      await declaring(link, name, (channel) => channel.declareQueue(name, { arguments: args }));
      const isLimited = 'x-max-length' in args || 'x-max-length-bytes' in args;
      return !isLimited || String(args['x-overflow']).startsWith('reject-publish');
    } catch (error) {
      if (!isBrokerError(error, PRECONDITION_FAILED) || !error.message.includes('inequivalent arg')) throw error;
      const [, key, value] = DIFFERENCE.exec(error.message) ?? [];
      if (!key || learned.has(key)) return false;
      learned.add(key);
      if (value === undefined) delete args[key];
      else args[key] = /^\d+$/.test(value) ? Number(value) : value;
    }
  }
}
