import { createHash } from 'node:crypto';
import type { Delivery } from '../../transport/transport.js';

/** A quorum queue changes these with each delivery. */
const DELIVERY_COUNT = /^x-(delivery|acquired)-count$/;

/**
 * A name that all deliveries of one request share. The correlation id would not do: other libraries reuse theirs, a
 * gather has one id in many queues, and an idempotent call is sent again under its id when it needs a new reply.
 */
export function fingerprint(queue: string, request: Delivery): string {
  const { replyTo, correlationId, binaryId, expiration, contentType, body } = request;
  const headers = Object.entries(request.headers ?? {})
    .filter(([name]) => !DELIVERY_COUNT.test(name))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const properties = JSON.stringify(
    [queue, replyTo, correlationId, binaryId, expiration, contentType, headers],
    (_name, value) => (typeof value === 'bigint' ? String(value) : value),
  );
  return createHash('sha256').update(properties).update(body).digest('base64url');
}
