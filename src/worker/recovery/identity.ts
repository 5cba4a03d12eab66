import { createHash } from 'node:crypto';
import type { Delivery } from '../../transport/transport.js';
import { REQUEST } from '../../wire/message.js';
import { COUNTED } from '../../wire/parking.js';

/** These headers change from one delivery or copy of a request to the next. */
const CHANGING = new Set(['x-delivery-count', 'x-acquired-count', ...Object.values(COUNTED)]);

/**
 * Returns a key that is the same for all deliveries and copies of a request, packed or not. The correlation id is not
 * enough: other libraries reuse ids, and an idempotent call is sent again under the same id when it needs a new reply.
 */
export function keyOf(request: Delivery): string {
  const { correlationId, replyTo, expiration, contentType, properties, headers, body } = request;
  const lasting = Object.entries(headers ?? {})
    .filter(([name]) => !CHANGING.has(name))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const text = JSON.stringify(
    [correlationId, replyTo, expiration, contentType, properties?.messageId, properties?.timestamp, lasting],
    (_name, value) => (typeof value === 'bigint' ? String(value) : value),
  );
  return createHash('sha256').update(text).update(body).digest('base64url').slice(0, 22);
}

/** Whether the key is unique. A bridge gives each request a new id, but other callers may send identical requests. */
export const isUnique = ({ headers }: Delivery): boolean =>
  headers?.[REQUEST.deadline] !== undefined || headers?.[REQUEST.accept] === 'none';
