import { isUtf8 } from 'node:buffer';
import { isAnyArrayBuffer } from 'node:util/types';
import { unsharedCopy } from '../base/bytes.js';
import { brand } from '../base/copies.js';
import { decompress, readEncodings, tooLarge, toUtf8, withoutBom } from './encodings.js';
import { Failure } from './errors.js';
import { checkNesting, isBracketedText, parseJson, toJson } from './json.js';
import type { Content } from './message.js';

export const JSON_TYPE = 'application/json';
export const TEXT_TYPE = 'text/plain';
export const BYTES_TYPE = 'application/octet-stream';
export const FORM_TYPE = 'application/x-www-form-urlencoded';
export const EMPTY: Buffer = Buffer.alloc(0);

/** A body that is already encoded, and is sent unchanged. */
export class Encoded implements Content {
  constructor(
    readonly body: Buffer,
    readonly contentType: string | undefined,
  ) {}
}

// A bridge and its HTTP routes may come from different copies of this package, and both must recognise this class.
brand({ Encoded });

/** Encodes a string as text, bytes unchanged, `undefined` as an empty body, and other values as JSON. */
export function encodeBody(value: unknown, contentType?: string): Content {
  if (value instanceof Encoded) return value;
  if (value === undefined) return { body: EMPTY, contentType };
  // A string with a lone surrogate cannot be encoded as UTF-8, so it falls through to JSON, which escapes it.
  if (typeof value === 'string' && value.isWellFormed()) {
    return { body: Buffer.from(value), contentType: contentType ?? TEXT_TYPE };
  }
  if (ArrayBuffer.isView(value)) {
    return {
      body: Buffer.from(value.buffer, value.byteOffset, value.byteLength),
      contentType: contentType ?? BYTES_TYPE,
    };
  }
  if (isAnyArrayBuffer(value)) return { body: Buffer.from(value), contentType: contentType ?? BYTES_TYPE };
  if (value instanceof URLSearchParams)
    return { body: Buffer.from(String(value)), contentType: contentType ?? FORM_TYPE };
  return { body: Buffer.from(toJson(value)), contentType: contentType ?? JSON_TYPE };
}

export function checkBodySize(bytes: number, maxBodyBytes: number): void {
  if (bytes > maxBodyBytes) throw tooLarge(maxBodyBytes);
}

/** The media type without its parameters. */
export function mediaType(contentType: string): string {
  return contentType === JSON_TYPE ? contentType : (contentType.split(';', 1)[0] as string).trim().toLowerCase();
}

export const isJsonType = (type: string): boolean => type === JSON_TYPE || type.endsWith('+json');

/** Decodes a body as JSON or text, according to its content type. Any other type gives a Buffer with its own memory. */
export function decodeBody(content: Content, maxBodyBytes: number): unknown {
  const { body, contentType } = withoutEncoding(content, maxBodyBytes);
  if (!contentType) {
    const { value } = sniff(body);
    return value === body ? unsharedCopy(body) : value;
  }
  const type = mediaType(contentType);
  if (isJsonType(type)) return body.length === 0 ? undefined : parseJson(toUtf8(body, contentType));
  return type.startsWith('text/') ? toUtf8(body, contentType).toString() : unsharedCopy(body);
}

/**
 * Decodes a body by its `contentEncoding`, in which AMQP clients put a compression, a charset, or both, outermost
 * first. Text is converted from that charset to UTF-8, unless the content type names a charset of its own.
 */
export function withoutEncoding(content: Content, maxBodyBytes: number): Content {
  const { contentType, contentEncoding } = content;
  if (!contentEncoding) return content;
  const { compressions, charset, unsupported } = readEncodings(contentEncoding);
  const type = mediaType(contentType ?? '');
  const isText = isJsonType(type) || type.startsWith('text/');
  // An unsupported compression is an error only for text. A binary body is passed on for the receiver to decompress.
  if (unsupported && isText) {
    throw new Failure('INVALID_REQUEST', `the body is compressed with ${unsupported}; use gzip, deflate or br`);
  }
  const body = decompress(content.body, compressions, maxBodyBytes);
  const transcode = charset && !unsupported && (isText || !type) && !/;\s*charset\s*=/i.test(contentType ?? '');
  return { body: transcode ? toUtf8(body, `; charset=${charset}`) : body, contentType };
}

/** Guesses a missing content type, which most AMQP clients omit: JSON if it parses, else text if UTF-8, else bytes. */
export function sniff(body: Buffer): { type: string; value: unknown } {
  if (body.length === 0) return { type: BYTES_TYPE, value: undefined };
  if (!isUtf8(body)) return { type: BYTES_TYPE, value: body };
  const text = withoutBom(body).toString();
  if (/^\s*[{[]/.test(text)) {
    if (isBracketedText(withoutBom(body))) return { type: TEXT_TYPE, value: text };
    checkNesting(body);
  }
  try {
    const value: unknown = JSON.parse(text);
    // A number too large to hold exactly stays text, so that no digit is lost.
    if (typeof value !== 'number' || Math.abs(value) <= Number.MAX_SAFE_INTEGER) return { type: JSON_TYPE, value };
  } catch {
    // It is not JSON, so it is text.
  }
  return { type: TEXT_TYPE, value: text };
}
