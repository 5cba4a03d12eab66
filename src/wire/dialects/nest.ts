import { isRecord } from '../../base/options.js';
import { decodeBody, Encoded, JSON_TYPE } from '../body.js';
import { type RemoteFailure, ReplyError } from '../errors.js';
import { toJson, tryParseJson } from '../json.js';
import { type Content, type Message, REPLY } from '../message.js';
import { statusOf } from '../reply.js';
import type { Dialect, Frame, Pattern } from './dialect.js';

// The envelopes of @nestjs/microservices. Nest treats a reply with an unknown key as a bare value, so we add no keys.

const ENVELOPE_KEYS = ['id', 'err', 'response', 'isDisposed', 'status'];

const json = (value: unknown): Content => ({ body: Buffer.from(toJson(value)), contentType: JSON_TYPE });

/** Returns the same text for patterns that Nest treats as equal: objects in any key order, or their JSON text. */
export function patternKey(pattern: unknown): string {
  if (typeof pattern === 'string' && pattern.startsWith('{')) {
    const parsed = tryParseJson(pattern);
    return parsed === undefined ? pattern : patternKey(parsed);
  }
  if (typeof pattern !== 'object') return String(pattern);
  const sorted = (_key: string, value: unknown): unknown =>
    isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
  return JSON.stringify(pattern, sorted);
}

function wrapRequest(pattern: Pattern, body: unknown, id: string | undefined, maxBodyBytes: number): Content {
  return json({ pattern, data: body instanceof Encoded ? decodeBody(body, maxBodyBytes) : body, id });
}

function unwrapRequest(envelope: unknown): { pattern: unknown; data: unknown } {
  if (isRecord(envelope) && envelope.pattern !== undefined) return { pattern: envelope.pattern, data: envelope.data };
  throw new ReplyError('The request must be { pattern, data, id }', { code: 'INVALID_REQUEST' });
}

export function readNestFrame(envelope: unknown): Frame {
  if (!isRecord(envelope) || Object.keys(envelope).some((key) => !ENVELOPE_KEYS.includes(key))) {
    return { item: { value: envelope }, last: true };
  }
  const { err, response, isDisposed } = envelope;
  if (err) return { failure: toFailure(err), last: true };
  return { item: isDisposed && response === undefined ? undefined : { value: response }, last: Boolean(isDisposed) };
}

/** `err` can be any value: it is what the Nest handler passed to its `RpcException`. */
function toFailure(err: unknown): RemoteFailure {
  const error = isRecord(err) ? err : { message: err, data: undefined };
  const status = [error.status, error.statusCode].find(
    (n) => Number.isInteger(n) && Number(n) >= 400 && Number(n) <= 599,
  );
  const isOurs = typeof error.status === 'number' && typeof error.code === 'string';
  return {
    status: Number(status ?? 500),
    code: typeof error.code === 'string' ? error.code : 'REMOTE',
    message: typeof error.message === 'string' ? error.message : 'The worker reported a failure',
    data: 'data' in error || isOurs ? error.data : err,
  };
}

/** Wraps a reply or a stream item in Nest's envelope. Our headers stay on the message, and Nest ignores them. */
function wrapReply(reply: Message): Message {
  const kind = reply.headers?.[REPLY.kind];
  if (kind === 'progress') return reply;
  const status = statusOf(reply);
  const value = decodeBody(reply, Infinity);
  let envelope: object = kind === 'item' ? { response: value ?? null } : { response: value, isDisposed: true };
  if (status >= 400)
    envelope = {
      err: isRecord(value) && isRecord(value.error) ? value.error : { status, data: value },
      isDisposed: true,
    };
  return { ...json(envelope), headers: reply.headers };
}

export const nest: Dialect = {
  name: 'nest',
  title: 'Nest',
  patternKey,
  wrapRequest,
  unwrapRequest,
  wrapReply,
  unwrapReply: readNestFrame,
};
