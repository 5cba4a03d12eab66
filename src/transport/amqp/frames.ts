import { Failure } from '../../wire/errors.js';
import { isInt32, isTyped, type Typed, tableSize } from '../../wire/headers.js';
import { ByteString, type Headers, type Message } from '../../wire/message.js';
import type { Outgoing } from '../transport.js';

// Encodes messages as AMQP frames. amqplib's `publish` is not used: it allocates a dozen buffers per message, it cannot
// write a binary correlation id, and OpenTelemetry's instrumentation of it replaces the `traceparent` header.

/** The lowest `frame_max` that AMQP allows a broker to set. */
const MIN_FRAME_MAX = 4096;
/** The most bytes that `writePublish` writes: a method, a header and a body frame, each within `MIN_FRAME_MAX`. */
export const PUBLISH_ROOM = 3 * MIN_FRAME_MAX;

const [METHOD_FRAME, HEADER_FRAME, BODY_FRAME, FRAME_END] = [1, 2, 3, 0xce];
const EMPTY_HEADER_FRAME = 22;
const [BASIC, PUBLISH] = [60, 40];
/** Headers and properties of up to this many characters fit in one frame, even at three UTF-8 bytes a character. */
const MAX_CHARACTERS = 1200;
/** A string of up to this many characters fits AMQP's 255-byte short string, even at three UTF-8 bytes each. */
const SHORT = 85;

const isShort = (text: unknown): boolean => text === undefined || (typeof text === 'string' && text.length <= SHORT);

/** Whether the message is small and simple enough for `writePublish`, the fast path, which checks no frame sizes. */
export function isPlain(exchange: string, routingKey: string, message: Outgoing): boolean {
  const { body, contentType, correlationId, replyTo, expiration, headers } = message;
  let characters = 4 * SHORT;
  for (const name in headers) {
    const value = headers[name];
    if (name.length > SHORT || !(typeof value === 'string' || Number.isSafeInteger(value))) return false;
    characters += name.length + (typeof value === 'string' ? value.length : 0) + 4;
  }
  return (
    characters <= MAX_CHARACTERS &&
    body.length <= MIN_FRAME_MAX - 8 &&
    exchange.length <= SHORT &&
    routingKey.length <= SHORT &&
    isShort(contentType) &&
    message.binaryId === undefined &&
    message.foreign === undefined &&
    isShort(correlationId) &&
    isShort(replyTo) &&
    isShort(expiration)
  );
}

/** Returns the size of the frame that holds a message's properties and headers. Throws if it exceeds `frameMax`. */
export function checkFrameSize(message: Outgoing, frameMax: number): number {
  const { contentType, correlationId, replyTo, expiration, priority, persistent, headers } = message;
  let size = EMPTY_HEADER_FRAME + tableSize(headers);
  for (const text of [contentType, message.binaryId ?? correlationId, replyTo, expiration]) {
    if (text !== undefined) size += 1 + Buffer.byteLength(text);
  }
  for (const value of Object.values(message.foreign ?? {})) {
    if (value !== undefined) size += typeof value === 'string' ? 1 + Buffer.byteLength(value) : 8;
  }
  size += (priority === undefined ? 0 : 1) + (persistent === undefined ? 0 : 1);
  if (size <= frameMax) return size;
  throw new Failure('TOO_LARGE', `the headers are larger than the connection's frame_max (${frameMax})`);
}

/** Writes frames into a buffer. The caller must make sure that the buffer has room for them. */
export class FrameWriter {
  at = 0;

  constructor(readonly buffer: Buffer) {}

  writePublish(channel: number, exchange: string, routingKey: string, message: Message, mandatory: boolean): void {
    this.writeHead(channel, exchange, routingKey, message, mandatory);
    if (message.body.length === 0) return;
    const start = this.#open(BODY_FRAME, channel);
    this.bytes(message.body);
    this.#close(start);
  }

  /** Writes the method frame and the content header frame, which come before the body. */
  writeHead(channel: number, exchange: string, routingKey: string, message: Message, mandatory: boolean): void {
    let start = this.#open(METHOD_FRAME, channel);
    this.#u16(BASIC);
    this.#u16(PUBLISH);
    this.#u16(0);
    this.#shortString(exchange);
    this.#shortString(routingKey);
    this.#u8(mandatory ? 1 : 0);
    this.#close(start);

    start = this.#open(HEADER_FRAME, channel);
    this.#u16(BASIC);
    this.#u16(0);
    this.#u32(0);
    this.#u32(message.body.length);
    this.#properties(message);
    this.#close(start);
  }

  bytes(bytes: Buffer): void {
    this.buffer.set(bytes, this.at);
    this.at += bytes.length;
  }

  #properties(message: Outgoing): void {
    const { contentType, headers, persistent, priority, correlationId, binaryId, replyTo, expiration } = message;
    const { foreign } = message;
    const flag = (value: unknown, bit: number): number => (value === undefined ? 0 : bit);
    const always = 0x2000; // headers
    this.#u16(
      flag(contentType, 0x8000) |
        always |
        flag(persistent, 0x1000) |
        flag(priority, 0x800) |
        flag(correlationId, 0x400) |
        flag(replyTo, 0x200) |
        flag(expiration, 0x100) |
        flag(foreign?.contentEncoding, 0x4000) |
        flag(foreign?.messageId, 0x80) |
        flag(foreign?.timestamp, 0x40) |
        flag(foreign?.type, 0x20) |
        flag(foreign?.appId, 0x8),
    );
    this.#shortString(contentType);
    this.#shortString(foreign?.contentEncoding);
    this.#table(headers);
    if (persistent !== undefined) this.#u8(persistent ? 2 : 1);
    if (priority !== undefined) this.#u8(priority);
    if (binaryId) {
      this.#u8(binaryId.length);
      this.bytes(binaryId);
    } else this.#shortString(correlationId);
    this.#shortString(replyTo);
    this.#shortString(expiration);
    if (!foreign) return;
    this.#shortString(foreign.messageId);
    if (foreign.timestamp !== undefined) this.#u64(foreign.timestamp);
    this.#shortString(foreign.type);
    this.#shortString(foreign.appId);
  }

  #table(headers: Headers | undefined): void {
    const start = this.#reserveLength();
    for (const name in headers) {
      const value = headers[name];
      if (value === undefined) continue;
      this.#shortString(name);
      this.#field(value);
    }
    this.#fillLength(start);
  }

  #field(value: unknown): void {
    if (typeof value === 'string') {
      this.#text('S');
      const start = this.#reserveLength();
      this.#text(value);
      this.#fillLength(start);
    } else if (Number.isInteger(value) && Math.abs(value as number) < 2 ** 63) this.#integer(value as number);
    else this.#rareField(value);
  }

  /** Writes the header types other than strings and integers, which never occur in a message that passes `isPlain`. */
  #rareField(value: unknown): void {
    if (value === null) this.#text('V');
    else if (typeof value === 'boolean') {
      this.#text('t');
      this.#u8(Number(value));
    } else if (typeof value === 'number') {
      this.#text('d');
      this.at = this.buffer.writeDoubleBE(value, this.at);
    } else if (value instanceof ByteString) this.#longBytes('S', value.bytes);
    else if (Buffer.isBuffer(value)) this.#longBytes('x', value);
    else if (Array.isArray(value)) {
      this.#text('A');
      const start = this.#reserveLength();
      for (const item of value) this.#field(item);
      this.#fillLength(start);
    } else if (isTyped(value as object)) this.#typed(value as Typed);
    else {
      this.#text('F');
      this.#table(value as Headers);
    }
  }

  #typed(field: Typed): void {
    this.#text(field['!'] === 'decimal' ? 'D' : 'T');
    if (field['!'] === 'timestamp') return void this.#u64(field.value);
    this.#u8(field.value.places);
    this.#u32(field.value.digits);
  }

  #longBytes(type: string, bytes: Buffer): void {
    this.#text(type);
    this.#u32(bytes.length);
    this.bytes(bytes);
  }

  #integer(value: number): void {
    const long = !isInt32(value);
    this.#text(long ? 'l' : 'I');
    if (long) this.#u64(value);
    else this.#u32(value);
  }

  #open(type: number, channel: number): number {
    this.#u8(type);
    this.#u16(channel);
    return this.#reserveLength();
  }

  #close(start: number): void {
    this.#fillLength(start);
    this.#u8(FRAME_END);
  }

  #reserveLength(): number {
    this.at += 4;
    return this.at;
  }

  #fillLength(start: number): void {
    const end = this.at;
    this.at = start - 4;
    this.#u32(end - start);
    this.at = end;
  }

  #shortString(text: string | undefined): void {
    if (text === undefined) return;
    const lengthAt = this.at++;
    this.#text(text);
    const length = this.at - lengthAt - 1;
    if (length > 255) throw new RangeError('a name or property is longer than 255 bytes');
    this.buffer[lengthAt] = length;
  }

  /** Writes UTF-8. For short ASCII text, a JavaScript loop is faster than the native call to `buffer.write`. */
  #text(text: string): void {
    const { buffer, at } = this;
    let codes = 0;
    for (let index = 0; index < text.length; index++) {
      const code = text.charCodeAt(index);
      buffer[at + index] = code;
      codes |= code;
    }
    this.at += codes < 0x80 ? text.length : buffer.write(text, at);
  }

  #u8(value: number): void {
    this.buffer[this.at++] = value;
  }

  #u16(value: number): void {
    this.#u8(value >> 8);
    this.#u8(value);
  }

  #u32(value: number): void {
    this.#u16(value >> 16);
    this.#u16(value);
  }

  #u64(value: number): void {
    // The largest 64-bit values round up to 2 ** 64 as JavaScript numbers, so the high word is capped.
    this.#u32(Math.min(Math.floor(value / 2 ** 32), 2 ** 32 - 1));
    this.#u32(value);
  }
}
