import { isRecord } from '../base/options.js';
import { type Headers, REQUEST } from './message.js';

/**
 * The routing key with which a request was first published. A copy that we have published carries that key in a header,
 * and the broker lists it in `x-death` when it dead-letters a message.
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
  // The broker moves an entry to the front when the message dies in that queue again, so the last need not be the first.
  const first = deaths.findLast(({ queue }) => queue === headers?.['x-first-death-queue']) ?? deaths.at(-1);
  const [key] = [first?.['routing-keys']].flat();
  return typeof key === 'string' ? key : routingKey;
}
