import { ConfirmChannel } from '../transport/confirm-channel.js';
import { copyOf, deliveryCountOf } from '../transport/copy.js';
import type { Link } from '../transport/link.js';
import type { Channel, Delivery } from '../transport/transport.js';
import { countOf } from './count.js';

/** If no parked request arrives for this many milliseconds, another consumer is assumed to have taken the rest. */
const DELIVERY_WAIT = 2000;
/** A quorum queue gives a consumer without a prefetch only 2,000 messages, and AMQP's prefetch count has 16 bits. */
const PREFETCH = 65_535;
const COPIES_AT_ONCE = 200;

/** Consumes the requests that are in a parked queue now, without acking them. Requests parked later are ignored. */
export async function takeAll(link: Link, channel: Channel, parkedQueue: string): Promise<Delivery[]> {
  const found = await countOf(link, parkedQueue);
  if (found instanceof Error)
    throw new Error(`cannot read ${JSON.stringify(parkedQueue)}: ${found.message}`, { cause: found });
  // A missing parked queue counts as empty, because it is declared only when the first request is parked.
  const count = found === 'missing' ? 0 : found.messages;
  const requests: Delivery[] = [];
  if (count === 0) return requests;
  let timer: NodeJS.Timeout | undefined;
  await new Promise<void>((resolve, reject) => {
    timer = setTimeout(resolve, DELIVERY_WAIT);
    const receive = (request: Delivery): void => {
      // This routing key is the parked queue's name, so a copy must not record it as the request's original key.
      request.routingKey = undefined;
      if (requests.length < count && requests.push(request) < count) timer?.refresh();
      else resolve();
    };
    for (let taken = 0; taken < count; taken += PREFETCH) {
      channel.consume(parkedQueue, { prefetch: PREFETCH }, receive).catch(reject);
    }
  }).finally(() => clearTimeout(timer));
  if (requests.length === count) return requests;
  throw new Error(`only ${requests.length} of ${count} parked requests arrived, so nothing was changed; try again`);
}

/**
 * Listing a parked queue consumes and requeues its requests. A quorum queue counts that towards its delivery limit, and
 * a policy's limit overrides the queue's own. So once any request has been listed before, the requests are replaced by
 * fresh copies, in order. If the broker refuses a copy, the original request stays in the queue.
 */
export async function resetDeliveryCounts(
  link: Link,
  channel: Channel,
  parkedQueue: string,
  requests: Delivery[],
): Promise<void> {
  if (!requests.some((request) => deliveryCountOf(request) > 0)) return;
  const confirms = new ConfirmChannel(link);
  const replace = async (request: Delivery): Promise<void> => {
    if (channel.open && !(await confirms.publish(parkedQueue, copyOf(request, {})))) channel.ack(request.tag, false);
  };
  for (let done = 0; done < requests.length; done += COPIES_AT_ONCE) {
    await Promise.all(requests.slice(done, done + COPIES_AT_ONCE).map(replace));
  }
  await channel.sync();
}
