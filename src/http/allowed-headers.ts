import { listOf, rule } from '../base/options.js';
import { isReservedHeader } from '../wire/headers.js';
import type { Headers } from '../wire/message.js';
import type { RequestHeaders } from './request/request.js';

export const REQUEST_HEADERS = [
  'accept-language',
  'if-match',
  'if-none-match',
  'traceparent',
  'tracestate',
  'x-request-id',
];

export const RESPONSE_HEADERS = [
  'cache-control',
  'content-disposition',
  'content-language',
  'etag',
  'expires',
  'last-modified',
  'link',
  'location',
  'retry-after',
  'vary',
];

/** Headers that RabbitMQ or one of its plugins acts on. */
const BROKER_HEADER = /^(b?cc|x-(delay|death|delivery-count|deduplication-header|(first|last)-death-.*|stream-.*))$/i;
/** Headers that describe how a single HTTP hop transfers its bytes, and so would be wrong on the next hop. */
const FRAMING_HEADER = /^(connection|content-(encoding|length)|keep-alive|te|trailer|transfer-encoding|upgrade)$/i;

export const headerNames = listOf(
  rule(
    'the name of a header that neither stashbridge, the broker nor HTTP framing acts on',
    (name) =>
      typeof name === 'string' &&
      /^[a-z0-9][\w.-]{0,254}$/i.test(name) &&
      !(isReservedHeader(name) || BROKER_HEADER.test(name) || FRAMING_HEADER.test(name)),
  ),
);

export function allowList(defaults: string[], more: string[] | undefined): Set<string> {
  return new Set([...defaults, ...(more ?? []).map((name) => name.toLowerCase())]);
}

export function pickRequestHeaders(headers: RequestHeaders, allowed: Set<string>): Headers | undefined {
  let picked: Headers | undefined;
  for (const name in headers) {
    if (!allowed.has(name)) continue;
    picked ??= {};
    picked[name] = String(headers[name]);
  }
  return picked;
}
