import { deliveryCountOf } from '../../transport/copy.js';
import type { Link } from '../../transport/link.js';
import { DEFAULT_DELIVERY_LIMIT } from '../../transport/memory/arguments.js';
import type { Message } from '../../wire/message.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../../wire/reply.js';
import type { Parking } from '../broker/parking.js';
import type { Job } from '../job.js';
import type { Redelivery } from './counter.js';
import { deathsIn } from './decide.js';
import type { HeaderCounter } from './header-counter.js';

// Since RabbitMQ 4.0, a quorum queue drops a message that has been requeued more than 20 times, and every deploy
// requeues the workers' unacked messages. Declaring the queue without that limit would not change an existing queue,
// and would stop earlier stashbridge releases from starting. So a request that nears the limit is replaced by a copy,
// whose delivery count starts at zero.

/** The copy is made a few deliveries before the limit, because a worker can be stopped before it has published it. */
const RENEW_AT = DEFAULT_DELIVERY_LIMIT - 4;

/** RabbitMQ 3 has no default delivery limit, so any limit there was set on purpose and is left to apply. */
export const nearsDeliveryLimit = ({ request }: Job, link: Link): boolean =>
  deliveryCountOf(request) >= RENEW_AT && !link.connection?.brokerVersion?.startsWith('3.');

/** Replaces the request with a copy, or parks it. Resolves to `undefined` if it is to be examined as usual instead. */
export async function renew(
  request: Redelivery,
  headers: HeaderCounter,
  parking: Parking,
  isGone: () => boolean,
): Promise<'leave' | Message | undefined> {
  const { job } = request;
  if ('x-delivery-limit' in (await job.source.queueArguments())) return undefined;
  if (isGone()) return 'leave';
  if (await headers.replace(job, deathsIn(headers.historyOf(request)))) return 'leave';
  // A delivery count above the default limit shows that a policy has raised the limit, so park only at the default.
  if (deliveryCountOf(job.request) !== DEFAULT_DELIVERY_LIMIT || isGone()) return undefined;
  const problem = await parking.park(
    job,
    "it has reached its queue's delivery limit, and the queue refuses a fresh copy",
  );
  return problem ? undefined : encodeFailure(OUTCOME_UNKNOWN);
}
