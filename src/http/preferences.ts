import type { IncomingMessage } from 'node:http';
import { ReplyError } from '../wire/errors.js';

/** What a `Prefer` header (RFC 7240) asks for. `wait` is in milliseconds. */
export function preferencesOf(req: IncomingMessage): { respondAsync: boolean; wait: number | undefined } {
  const header = String(req.headers.prefer ?? '').replace(/"(\d+)"|"(?:[^"\\]|\\.)*"/g, '$1');
  const seconds = /(?:^|,)\s*wait\s*=\s*(\d+(?:\.\d+)?)\s*(?:[;,]|$)/i.exec(header)?.[1];
  return {
    respondAsync: /(?:^|,)\s*respond-async\s*(?:[;,=]|$)/i.test(header),
    wait: seconds === undefined ? undefined : Number(seconds) * 1000,
  };
}

/** The draft writes a key in quotes, and most clients do not; both spell the same key. */
export function idempotencyKeyOf(req: IncomingMessage, required: boolean): string | undefined {
  const header = req.headers['idempotency-key'];
  if (header === undefined) {
    if (required) throw new ReplyError('An Idempotency-Key header is required.', { code: 'IDEMPOTENCY_KEY_REQUIRED' });
    return undefined;
  }
  const key = String(header).replace(/^"(.*)"$/, '$1');
  if (/^[ -~]{1,255}$/.test(key)) return key;
  throw new ReplyError('The Idempotency-Key must be 1 to 255 printable ASCII characters.', { code: 'INVALID_REQUEST' });
}

export function wantsEvents({ headers: { accept } }: IncomingMessage): boolean {
  return accept !== undefined && accept.length >= 17 && /text\/event-stream(?!\s*;\s*q=0(\.0*)?\s*(,|$))/i.test(accept);
}
