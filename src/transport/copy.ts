import { encodeHeaders, numberIn } from '../wire/headers.js';
import { type Headers, REQUEST } from '../wire/message.js';
import { firstRoutingKey } from '../wire/routing-key.js';
import { ConfirmChannel } from './confirm-channel.js';
import type { Link } from './link.js';
import type { Delivery, Outgoing } from './transport.js';

/** `CC` and `BCC` would route the copy to other queues again, and a quorum queue sets the two counts itself. */
const NOT_COPIED = ['CC', 'BCC', 'x-delivery-count', 'x-acquired-count', '__proto__', '!'];

/** How often a quorum queue has counted a requeue of this message towards its delivery limit. */
export const deliveryCountOf = ({ redelivered, headers }: Delivery): number =>
  (redelivered && numberIn(headers?.['x-delivery-count'])) || 0;

/**
 * Turns a delivery into a message that can be republished. `changes` sets headers, or removes those that it gives as
 * `undefined`. The copy has no expiration, and no `userId`, which the broker accepts only from the user that it names.
 */
export function copyOf(delivery: Delivery, changes: Headers): Outgoing {
  const { body, contentType, contentEncoding, correlationId, binaryId, replyTo, properties } = delivery;
  const { messageId, timestamp, type, appId, priority = delivery.priority, deliveryMode } = properties ?? {};
  const headers = Object.entries({ ...delivery.headers, [REQUEST.routingKey]: firstRoutingKey(delivery), ...changes })
    .filter(([name, value]) => value !== undefined && !NOT_COPIED.includes(name))
    .map(([name, value]) => [name, toSendable(value)]);
  return {
    body,
    contentType,
    correlationId,
    binaryId,
    replyTo: delivery.replyToProblem ? undefined : replyTo,
    priority,
    persistent: deliveryMode === 2 || delivery.persistent,
    headers: Object.fromEntries(headers),
    foreign: { contentEncoding, messageId, timestamp, type, appId },
  };
}

/** A header value that cannot be encoded as it was received, such as NaN, is sent as JSON text. */
function toSendable(value: unknown): unknown {
  try {
    return encodeHeaders({ value }).value;
  } catch {
    return JSON.stringify(value);
  }
}

/** `publishConfirmed` opens a channel for each message, so it publishes at most this many at once on one link. */
const MAX_CHANNELS = 32;
/** Each link's latest publishes, oldest first. Once `MAX_CHANNELS` are listed, a new publish waits for the oldest. */
const inProgress = new WeakMap<Link, Promise<unknown>[]>();

/** Publishes to a queue on a temporary channel. Resolves on the publisher confirm, or rejects with the reason. */
export async function publishConfirmed(link: Link, queue: string, message: Outgoing): Promise<void> {
  const earlier = inProgress.get(link) ?? [];
  const publishing = Promise.resolve(earlier.length < MAX_CHANNELS || earlier.shift()).then(() => {
    const channel = new ConfirmChannel(link, true);
    return channel.publish(queue, message).finally(() => channel.close());
  });
  inProgress.set(link, [...earlier, publishing]);
  const problem = await publishing;
  if (problem) throw new Error(problem);
}
