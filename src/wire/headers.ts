import { isRecord } from '../base/options.js';
import { Failure } from './errors.js';
import type { Headers } from './message.js';
import { isShortString } from './target.js';

const OUR_PREFIX = 'x-sb-';
const MAX_DEPTH = 16;

/** Whether this is one of our `x-sb-` headers, or one of the two that make RabbitMQ copy a message to other queues. */
export function isReservedHeader(name: string): boolean {
  return name === 'CC' || name === 'BCC' || name.toLowerCase().startsWith(OUR_PREFIX);
}

/** A copy of a user's headers that the broker is sure to accept. */
export function encodeHeaders(headers: Headers | undefined): Headers {
  const encoded: Headers = {};
  if (!headers) return encoded;
  const entries = Symbol.iterator in headers ? [...(headers as Iterable<[string, unknown]>)] : Object.entries(headers);
  for (const [name, value] of entries) {
    if (value === undefined) continue;
    if (isReservedHeader(checkName(name, name))) throw invalid(name, 'is reserved');
    encoded[name] = encodeValue(name, value, 0);
  }
  return encoded;
}

function invalid(header: string, problem: string): Failure {
  return new Failure('INVALID_REQUEST', `header ${JSON.stringify(String(header).slice(0, 60))} ${problem}`);
}

/** amqplib reads "!" as a type tag, and "__proto__" does not survive assignment. */
const isUnusable = (name: string): boolean => name === '!' || name === '__proto__';

function checkName(header: string, name: unknown): string {
  if (!isShortString(name)) throw invalid(header, 'has a name that is not a string of at most 255 bytes');
  if (isUnusable(name)) throw invalid(header, `cannot use the name "${name}"`);
  return name;
}

/** How amqplib hands over the two field types that JavaScript lacks. A handler may pass them on. */
export type Typed = { '!': 'timestamp'; value: number } | { '!': 'decimal'; value: { places: number; digits: number } };

const isUnsigned = (value: unknown, max: number): boolean =>
  Number.isInteger(value) && (value as number) >= 0 && (value as number) <= max;

export function isTyped(field: object): field is Typed {
  const { '!': type, value } = field as Headers;
  if (type === 'timestamp') return isUnsigned(value, 2 ** 64);
  return (
    type === 'decimal' && isRecord(value) && isUnsigned(value.places, 255) && isUnsigned(value.digits, 2 ** 32 - 1)
  );
}

function encodeValue(header: string, value: unknown, depth: number): unknown {
  if (typeof value === 'string' || typeof value === 'boolean') return value;
  if (typeof value === 'number' && Number.isFinite(value)) return value;
  if (typeof value === 'bigint') return String(value);
  if (value === null || value === undefined) return null;
  if (value instanceof Uint8Array) return Buffer.from(value);
  if (depth >= MAX_DEPTH) throw invalid(header, `is circular or nested more than ${MAX_DEPTH} deep`);
  if (Array.isArray(value)) return Array.from(value, (item) => encodeValue(header, item, depth + 1));
  if (!isRecord(value) || Symbol.iterator in value) {
    throw invalid(header, 'must be a string, finite number, boolean, Buffer, list or plain object');
  }
  if (typeof value.toJSON === 'function') return encodeValue(header, value.toJSON(), depth + 1);
  if (isTyped(value)) return structuredClone({ '!': value['!'], value: value.value });
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return Object.fromEntries(
    entries.map(([name, item]) => [checkName(header, name), encodeValue(header, item, depth + 1)]),
  );
}

/** An upper bound on the bytes that an encoded value takes on the wire. */
function sizeOf(value: unknown): number {
  if (typeof value === 'string') return 5 + Buffer.byteLength(value);
  if (typeof value !== 'object' || value === null) return 9;
  if (Buffer.isBuffer(value)) return 5 + value.length;
  let size = 5;
  for (const name in value) size += 1 + Buffer.byteLength(name) + sizeOf((value as Headers)[name]);
  return size;
}

export function checkHeaderSize(headers: Headers, maxHeaderBytes: number): void {
  if (sizeOf(headers) > maxHeaderBytes) {
    throw new Failure('TOO_LARGE', `the headers are larger than maxHeaderBytes (${maxHeaderBytes})`);
  }
}

/** A header's number, which a peer may have written as a string. Any other value gives NaN. */
export function numberIn(value: unknown): number {
  return typeof value === 'number' || typeof value === 'string' || Buffer.isBuffer(value) ? Number(value) : Number.NaN;
}

/** A message's headers without ours. Those that cannot be sent on can be read, but are not enumerable. */
export function userHeaders(headers: Headers | undefined): Headers {
  const visible: Headers = {};
  for (const name in headers) {
    if (name.startsWith(OUR_PREFIX)) continue;
    const value = headers[name];
    if (!isReservedHeader(name) && !isUnusable(name)) visible[name] = value;
    else Object.defineProperty(visible, name, { value, writable: true, configurable: true });
  }
  return visible;
}
