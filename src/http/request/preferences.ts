import { ReplyError } from '../../wire/errors.js';
import { parseHeaderList } from './header-list.js';
import type { HttpRequest } from './request.js';

/** What a `Prefer` header (RFC 7240) asks for. `wait` is in milliseconds. */
export function preferencesOf(request: HttpRequest): { respondAsync: boolean; wait: number | undefined } {
  const { prefer } = request.headers;
  const preferences = prefer ? parseHeaderList(String(prefer)).map(([preference]) => preference) : [];
  const seconds = preferences.find(([name, value]) => name === 'wait' && /^\d+(\.\d+)?$/.test(value))?.[1];
  return {
    respondAsync: preferences.some(([name]) => name === 'respond-async'),
    wait: seconds === undefined ? undefined : Number(seconds) * 1000,
  };
}

/** The IETF draft puts the key in quotes and most clients do not, so `"abc"` and `abc` are the same key. */
export function idempotencyKeyOf(request: HttpRequest, required: boolean): string | undefined {
  const header = request.headers['idempotency-key'];
  if (header === undefined) {
    if (required) throw new ReplyError('An Idempotency-Key header is required.', { code: 'IDEMPOTENCY_KEY_REQUIRED' });
    return undefined;
  }
  const key = String(header).replace(/^"(.*)"$/, '$1');
  if (/^[ -~]{1,255}$/.test(key)) return key;
  throw new ReplyError('The Idempotency-Key must be 1 to 255 printable ASCII characters.', { code: 'INVALID_REQUEST' });
}

/** Whether `Accept` names server-sent events, and ranks nothing above them. */
export function wantsEvents({ headers: { accept } }: HttpRequest): boolean {
  if (accept === undefined || !/text\/event-stream/i.test(accept)) return false;
  let events = 0;
  let others = 0;
  for (const [[type], ...parameters] of parseHeaderList(accept)) {
    const given = Number.parseFloat(parameters.find(([name]) => name === 'q')?.[1] ?? '');
    const quality = Number.isNaN(given) ? 1 : Math.min(given, 1);
    if (type === 'text/event-stream') events = Math.max(events, quality);
    else if (type) others = Math.max(others, quality);
  }
  return events > 0 && events >= others;
}
