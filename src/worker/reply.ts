import { brand } from '../base/copies.js';
import { checkOptions, integer, record } from '../base/options.js';
import { checkBodySize, encodeBody, JSON_TYPE } from '../wire/body.js';
import { Failure } from '../wire/errors.js';
import { checkHeaderSize, encodeHeaders } from '../wire/headers.js';
import { type Headers, type Limits, type Message, REPLY } from '../wire/message.js';
import { shortStringRule } from '../wire/target.js';

export interface ReplyOptions {
  /** 200 to 599; from 400 on, the call fails with `REMOTE`. Default 200. */
  status?: number;
  headers?: Headers;
  /** Replaces the content type that the body would get. */
  contentType?: string;
}

/** What `reply()` returns. */
export class HandlerReply<Body = unknown> {
  constructor(
    readonly body: Body,
    readonly options: ReplyOptions,
  ) {}
}

brand({ HandlerReply });

const rules = { status: integer(200, 599), headers: record, contentType: shortStringRule };

/**
 * A handler's result with a status or headers.
 *
 * @example
 * return reply(user, { status: 201, headers: { location: `/users/${user.id}` } });
 */
export function reply<Body = undefined>(body?: Body, options: ReplyOptions = {}): HandlerReply<Body> {
  checkOptions('reply', options, rules);
  return new HandlerReply(body as Body, options);
}

/** Encodes a handler's result as a message. Throws a `Failure` if the broker would refuse that message. */
export function encodeResult(result: unknown, limits: Limits, textAsJson: boolean): Message {
  const encode: typeof encodeBody = textAsJson ? encodeTextAsJson : encodeBody;
  const message = result instanceof HandlerReply ? encodeWithOptions(result, limits, encode) : encode(result);
  checkBodySize(message.body.length, limits.maxBodyBytes);
  return message;
}

function encodeTextAsJson(value: unknown, contentType?: string): Message {
  return typeof value === 'string' && !contentType
    ? encodeBody(JSON.stringify(value), JSON_TYPE)
    : encodeBody(value, contentType);
}

export function contentTypeIn({ contentType, headers }: ReplyOptions): string | undefined {
  // Someone who is used to HTTP may set the content type as a header, so accept it there too.
  const header = Object.entries(encodeHeaders(headers)).find(([name]) => name.toLowerCase() === 'content-type')?.[1];
  return contentType ?? (shortStringRule.test(header) ? (header as string) : undefined);
}

function encodeWithOptions({ body, options }: HandlerReply, limits: Limits, encode: typeof encodeBody): Message {
  const headers = encodeHeaders(options.headers);
  checkHeaderSize(headers, limits.maxHeaderBytes);
  // Options that were taken from a fetch Response have not been validated by `reply()`.
  for (const name of ['status', 'contentType'] as const) {
    const [value, rule] = [options[name], rules[name]];
    if (value != null && !rule.test(value))
      throw new Failure('INVALID_REQUEST', `its ${name} must be ${rule.expected}`);
  }
  if (options.status) headers[REPLY.status] = options.status;
  return { ...encode(body, contentTypeIn(options)), headers };
}
