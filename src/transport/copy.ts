import { encodeHeaders, numberIn } from '../wire/headers.js';
import { type Headers, REQUEST } from '../wire/message.js';
import { firstRoutingKey } from '../wire/routing-key.js';
import { ConfirmChannel } from './confirm-channel.js';
import type { Link } from './link.js';
import type { Delivery, Outgoing } from './transport.js';

/** `CC` and `BCC` would route a copy to other queues again, and a quorum queue keeps its own counts. */
const NOT_COPIED = ['CC', 'BCC', 'x-delivery-count', 'x-acquired-count', '__proto__', '!'];

/** How often a quorum queue has counted a requeue of this message towards its delivery limit. */
export const deliveryCountOf = ({ redelivered, headers }: Delivery): number =>
  (redelivered && numberIn(headers?.['x-delivery-count'])) || 0;

/**
 * A delivery as a message that can be published again, with some headers set, or removed by giving `undefined`. It has
 * no expiration, and no `userId`, which the broker accepts only from that user.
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

/** A value that we cannot write as it came, such as NaN, goes as JSON. */
function toSendable(value: unknown): unknown {
  try {
    return encodeHeaders({ value }).value;
  } catch {
    return JSON.stringify(value);
  }
}

/** At most this many messages of one link are published at once by `publishConfirmed`, since each takes a channel. */
const MAX_CHANNELS = 32;
/** The latest publishes of each link, oldest first. A new one waits for the oldest. */
const inProgress = new WeakMap<Link, Promise<unknown>[]>();

/** Publishes to a queue on a channel of its own. Resolves once the queue has the message, and otherwise says why not. */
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
