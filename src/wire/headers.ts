import { unsharedCopy } from '../base/bytes.js';
import { isRecord } from '../base/options.js';
import { Failure } from './errors.js';
import { ByteString, type Headers } from './message.js';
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

/** How amqplib represents the two AMQP field types that JavaScript lacks. A handler may forward such values. */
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

/** py-amqp 5.1 misreads AMQP's 8-bit and 16-bit integers, so every integer that fits in 32 bits is sent as 32 bits. */
export const isInt32 = (value: number): boolean => Number.isInteger(value) && value >= -(2 ** 31) && value < 2 ** 31;

/** The bytes that a table takes on the wire. */
export function tableSize(table: Headers | undefined): number {
  let size = 4;
  for (const name in table) if (table[name] !== undefined) size += 1 + Buffer.byteLength(name) + fieldSize(table[name]);
  return size;
}

/** The bytes that a field's value takes on the wire, including its one-byte type tag. */
function fieldSize(value: unknown): number {
  if (typeof value === 'string' || Buffer.isBuffer(value)) return 5 + Buffer.byteLength(value);
  if (typeof value === 'number') return isInt32(value) ? 5 : 9;
  if (value instanceof ByteString) return 5 + value.bytes.length;
  if (typeof value === 'boolean') return 2;
  if (Array.isArray(value)) return value.reduce((size: number, item) => size + fieldSize(item), 5);
  if (typeof value !== 'object' || value === null) return 1;
  if (isTyped(value)) return value['!'] === 'decimal' ? 6 : 9;
  return 1 + tableSize(value as Headers);
}

export function checkHeaderSize(headers: Headers, maxHeaderBytes: number): void {
  if (tableSize(headers) > maxHeaderBytes) {
    throw new Failure('TOO_LARGE', `the headers are larger than maxHeaderBytes (${maxHeaderBytes})`);
  }
}

/** Reads a number from a header, which a peer may have sent as a string or as bytes. Any other value gives NaN. */
export function numberIn(value: unknown): number {
  return typeof value === 'number' || typeof value === 'string' || Buffer.isBuffer(value) ? Number(value) : Number.NaN;
}

/** The value of the `X-Request-ID` header, whose name is matched case-insensitively. */
export function requestIdIn(headers: Headers | undefined): string | undefined {
  for (const name in headers)
    if (name.toLowerCase() === 'x-request-id' && isShortString(headers[name])) return headers[name];
}

/** A message's headers without `x-sb-*`. Any that cannot be forwarded, like `CC`, are readable but not enumerable. */
export function userHeaders(headers: Headers | undefined): Headers {
  const visible: Headers = {};
  for (const name in headers) {
    if (name.startsWith(OUR_PREFIX)) continue;
    const given = headers[name];
    const value = Buffer.isBuffer(given) ? unsharedCopy(given) : given;
    if (!isReservedHeader(name) && !isUnusable(name)) visible[name] = value;
    else Object.defineProperty(visible, name, { value, writable: true, configurable: true });
  }
  return visible;
}
