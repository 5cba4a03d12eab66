import { within } from '../base/time.js';
import { encodeHeaders } from '../wire/headers.js';
import type { Headers } from '../wire/message.js';
import type { Link } from './link.js';
import type { Confirmation, Delivery, Outgoing } from './transport.js';

/** `CC` and `BCC` would route a copy to other queues again, and a quorum queue keeps its own count. */
const NOT_COPIED = ['CC', 'BCC', 'x-delivery-count', '__proto__', '!'];
const CONFIRM_TIMEOUT = 5000;

/**
 * A delivery as a message that can be published again, with some headers set, or removed by giving `undefined`. It has
 * no expiration, and no `userId`, which the broker accepts only from that user.
 */
export function copyOf(delivery: Delivery, changes: Headers): Outgoing {
  const { body, contentType, contentEncoding, correlationId, binaryId, replyTo, properties } = delivery;
  const { messageId, timestamp, type, appId, priority = delivery.priority, deliveryMode } = properties ?? {};
  const headers = Object.entries({ ...delivery.headers, ...changes })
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

/** A value that we cannot write as it came, such as a decimal, goes as JSON. */
function toSendable(value: unknown): unknown {
  try {
    return encodeHeaders({ value }).value;
  } catch {
    return JSON.stringify(value);
  }
}

/** Publishes to a queue on a channel of its own. Resolves once the queue has the message, and otherwise says why not. */
export async function publishConfirmed(link: Link, queue: string, message: Outgoing): Promise<void> {
  const { connection } = link;
  if (!connection) throw new Error(link.problem);
  let problem: string | undefined = `the broker did not confirm it within ${CONFIRM_TIMEOUT} ms`;
  const problems: Record<Confirmation, string | undefined> = {
    routed: undefined,
    unroutable: `there is no queue ${JSON.stringify(queue)}`,
    rejected: `queue ${JSON.stringify(queue)} refused it`,
  };
  const answered = new Promise<string | undefined>((resolve) => {
    const onClose = (error?: Error): void => resolve(error?.message ?? 'the connection was lost');
    connection
      .openChannel({ confirms: true, temporary: true, onClose })
      .then((channel) => {
        void ended.then(() => channel.close());
        channel.publish('', queue, message, (result) => resolve(problems[result]));
      })
      .catch(onClose);
  });
  const ended = within(
    CONFIRM_TIMEOUT,
    answered.then((answer) => {
      problem = answer;
    }),
  );
  await ended;
  if (problem) throw new Error(problem);
}
