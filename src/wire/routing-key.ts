import { isRecord } from '../base/options.js';
import { type Headers, REQUEST } from './message.js';

/**
 * The routing key with which a request was first published. A copy that we republished has the key in a header, and a
 * message that the broker dead-lettered has the key in `x-death`.
 */
export function firstRoutingKey({
  headers,
  routingKey,
}: {
  headers?: Headers;
  routingKey?: string;
}): string | undefined {
  const kept = headers?.[REQUEST.routingKey];
  if (typeof kept === 'string') return kept;
  const deaths = Array.isArray(headers?.['x-death']) ? headers['x-death'].filter(isRecord) : [];
  // The last `x-death` entry need not be the oldest: an entry moves to the front if its queue dead-letters again.
  const first = deaths.findLast(({ queue }) => queue === headers?.['x-first-death-queue']) ?? deaths.at(-1);
  const [key] = [first?.['routing-keys']].flat();
  return typeof key === 'string' ? key : routingKey;
}
