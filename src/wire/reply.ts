import { isDeepStrictEqual } from 'node:util';
import { brand } from '../base/copies.js';
import { isRecord } from '../base/options.js';
import { decodeBody, encodeBody, isJsonType, JSON_TYPE, mediaType, sniff, withoutEncoding } from './body.js';
import { Failure, type RemoteFailure } from './errors.js';
import { numberIn, userHeaders } from './headers.js';
import { toJson } from './json.js';
import { type Content, type Headers, type Message, REPLY } from './message.js';

export interface ReplyLimits {
  /** The limit on a reply's body as it is received. */
  maxReplyBytes: number;
  /** The limit on a compressed reply's body after decompression. */
  maxBodyBytes: number;
}

export const INTERNAL: RemoteFailure = {
  status: 500,
  code: 'INTERNAL',
  message: 'The worker failed; its log has the cause',
};

export const OUTCOME_UNKNOWN: RemoteFailure = {
  status: 500,
  code: 'OUTCOME_UNKNOWN',
  message: 'A worker was interrupted while it had this request; it may or may not have run, and was not run again',
};

/** A worker's answer to a pack that it can read, but cannot start soon. */
export const NO_ROOM: RemoteFailure = {
  status: 503,
  code: 'OVERLOADED',
  message: 'The worker has no room for this pack',
};

export function encodeFailure({ status, code, message, data }: RemoteFailure, headers?: Headers): Message {
  return {
    body: Buffer.from(toJson({ error: { status, code, message, data } })),
    contentType: JSON_TYPE,
    headers: { ...headers, [REPLY.status]: status },
  };
}

/** A reply without the `x-sb-reply-status` header has status 200. */
export function statusOf(reply: Message): number {
  const status = numberIn(reply.headers?.[REPLY.status] ?? 200);
  if (Number.isInteger(status) && status >= 200 && status <= 599) return status;
  throw new Failure('BAD_REPLY', `the reply's ${REPLY.status} header is not a status from 200 to 599`);
}

/** Whether a message is a progress report, which is not part of the call's result. */
export const isInterim = (reply: Message): boolean => reply.headers?.[REPLY.kind] === 'progress';

/** A reply that has been checked against a contract, with the validator's output or the failure. */
export class CheckedReply implements Message {
  readonly headers: Message['headers'];
  readonly body: Buffer;

  constructor(
    readonly reply: Message,
    readonly value: unknown,
    readonly failure: Failure | undefined,
  ) {
    this.headers = reply.headers;
    this.body = reply.body;
  }
}

brand({ CheckedReply });

/** The lower of the two limits. Both apply to a body that the bridge builds by decompressing or joining replies. */
export function lowerLimit({ maxReplyBytes, maxBodyBytes }: ReplyLimits): { name: string; bytes: number } {
  return maxReplyBytes < maxBodyBytes
    ? { name: 'maxReplyBytes', bytes: maxReplyBytes }
    : { name: 'maxBodyBytes', bytes: maxBodyBytes };
}

const expandedLimit = (limits: ReplyLimits): number => Math.min(limits.maxReplyBytes, limits.maxBodyBytes);

export function checkReplySize({ body }: Content, { maxReplyBytes }: ReplyLimits): void {
  if (body.length <= maxReplyBytes) return;
  const message = `the worker's reply has ${body.length} bytes, which is more than maxReplyBytes (${maxReplyBytes})`;
  throw new Failure('BAD_REPLY', message, { local: true });
}

function unreadable(failure: unknown, limits: ReplyLimits): Failure {
  const { code, message, details } = failure as Failure;
  const local = code === 'TOO_LARGE';
  const { name, bytes } = lowerLimit(limits);
  const reason = local ? `the body is larger than ${name} (${bytes})` : message;
  return new Failure('BAD_REPLY', `the worker's reply cannot be read: ${reason}`, { ...details, local });
}

export function decodeReply(reply: Message, limits: ReplyLimits): unknown {
  if (reply instanceof CheckedReply) return reply.value;
  checkReplySize(reply, limits);
  try {
    return decodeBody(reply, expandedLimit(limits));
  } catch (failure) {
    throw unreadable(failure, limits);
  }
}

/** The same reply, uncompressed and with a content type. */
export function toPlainContent(reply: Message, limits: ReplyLimits): Message {
  if (reply.contentType && !reply.contentEncoding) return reply;
  try {
    if (reply instanceof CheckedReply) return { ...checkedContent(reply, limits), headers: reply.headers };
    const { body } = withoutEncoding(reply, expandedLimit(limits));
    return { body, contentType: reply.contentType || sniff(body).type, headers: reply.headers };
  } catch (failure) {
    throw unreadable(failure, limits);
  }
}

/** Encodes the validator's output, and keeps the reply's own content type if that type still fits the output. */
function checkedContent({ reply, value }: CheckedReply, limits: ReplyLimits): Content {
  if (value === undefined) return encodeBody(value);
  const plain = toPlainContent(reply, limits);
  const type = mediaType(plain.contentType as string);
  const isJson = isJsonType(type);
  // Re-encoding could change the charset or round a long number, so such a body is kept if its value is unchanged.
  const fragile = !isJson || /\d{16}/.test(plain.body.toString('latin1'));
  if (fragile && isDeepStrictEqual(value, decodeBody(plain, expandedLimit(limits)))) return plain;
  if (ArrayBuffer.isView(value)) return encodeBody(value, isJson || type.startsWith('text/') ? undefined : type);
  if (isJson) return { body: Buffer.from(toJson(value)), contentType: type };
  return encodeBody(value, typeof value === 'string' && type.startsWith('text/') ? type : undefined);
}

function remoteFailure(remote: RemoteFailure, headers: Headers): Failure {
  const message = `the worker answered ${remote.status} ${remote.code}: ${remote.message}`;
  const delivered = remote.code === OUTCOME_UNKNOWN.code ? 'maybe' : 'yes';
  return new Failure('REMOTE', message, { remote, headers, delivered });
}

/** Throws a Failure if the reply reports an error, has failed its contract, or is too large. */
export function checkReply(reply: Message, limits: ReplyLimits): void {
  if (reply instanceof CheckedReply && reply.failure) throw reply.failure;
  checkReplySize(reply, limits);
  const status = statusOf(reply);
  if (status < 400) return;
  const body = decodeReply(reply, limits);
  const error = isRecord(body) && isRecord(body.error) && 'message' in body.error ? body.error : { data: body };
  const remote = {
    status,
    code: typeof error.code === 'string' ? error.code : 'REMOTE',
    message: typeof error.message === 'string' ? error.message : 'The worker reported a failure',
    data: error.data,
  };
  throw remoteFailure(remote, userHeaders(reply.headers));
}
