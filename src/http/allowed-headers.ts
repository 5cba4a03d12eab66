import { type IncomingHttpHeaders, OutgoingMessage, type ServerResponse } from 'node:http';
import vary from 'vary';
import type { Logger } from '../base/log.js';
import { listOf, rule } from '../base/options.js';
import { isReservedHeader } from '../wire/headers.js';
import type { Headers } from '../wire/message.js';
import { encodeHeaderValue } from './response/header-values.js';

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

/** RabbitMQ or one of its plugins acts on these. */
const BROKER_HEADER = /^(b?cc|x-(delay|death|delivery-count|deduplication-header|(first|last)-death-.*|stream-.*))$/i;
/** These describe one hop's bytes, and would be wrong on the next. */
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

export function pickRequestHeaders(headers: IncomingHttpHeaders, allowed: Set<string>): Headers | undefined {
  let picked: Headers | undefined;
  for (const name in headers) {
    if (!allowed.has(name)) continue;
    picked ??= {};
    picked[name] = String(headers[name]);
  }
  return picked;
}

/** Adds to what other middleware has put in `Vary`. */
export function addVary(res: ServerResponse, names: string[]): void {
  if (names.length > 0 && !res.headersSent) vary(res, names);
}

/** Puts a worker's headers on one route's responses. */
export class ReplyHeaders {
  constructor(
    private readonly allowed: Set<string>,
    private readonly logger: Logger,
    private readonly target: string,
  ) {}

  copy(headers: Headers | undefined, res: ServerResponse): void {
    for (const name in headers) if (this.allowed.has(name.toLowerCase())) this.set(res, name, headers[name]);
  }

  /** The headers that `copy` would set, for an error handler to set. `Vary` includes what the response has already. */
  pick(headers: Headers, res: ServerResponse): Record<string, string | string[]> {
    const picked = new OutgoingMessage();
    if (res.hasHeader('vary')) picked.setHeader('vary', res.getHeader('vary') as string);
    const given = Object.keys(headers).filter((name) => this.allowed.has(name.toLowerCase()));
    for (const name of given) this.set(picked as ServerResponse, name, headers[name]);
    if (!given.some((name) => name.toLowerCase() === 'vary')) picked.removeHeader('vary');
    return { ...picked.getHeaders() } as Record<string, string | string[]>;
  }

  /** A value that HTTP cannot carry, such as one with a line break, is left out rather than failing the response. */
  set(res: ServerResponse, name: string, value: unknown): void {
    const header = name.toLowerCase();
    try {
      const given = [value].flat().filter((item) => item !== undefined && item !== null);
      const values = given.map((item) => encodeHeaderValue(header, item));
      if (header === 'vary') addVary(res, values.join().match(/[^\s,]+/g) ?? []);
      else if (values.length > 0) res.setHeader(name, values.length === 1 ? (values[0] as string) : values);
    } catch {
      // The error is not logged, because it can quote the value.
      this.logger.warn(
        { target: this.target, header },
        `The ${header} header of a reply from ${JSON.stringify(this.target)} was left out: HTTP cannot carry its value`,
      );
    }
  }
}
