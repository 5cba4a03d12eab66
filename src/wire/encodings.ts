import { isUtf8 } from 'node:buffer';
import { brotliDecompressSync, unzipSync } from 'node:zlib';
import { Failure } from './errors.js';

const DECOMPRESSORS = new Map([
  ['gzip', unzipSync],
  ['x-gzip', unzipSync],
  ['deflate', unzipSync],
  ['br', brotliDecompressSync],
]);
const UNSUPPORTED_COMPRESSIONS = new Set(['zip', 'zstd', 'compress', 'bzip2', 'lz4', 'snappy', 'xz']);
/** Each layer of compression may expand to the body limit, so the number of layers is limited too. */
const MAX_COMPRESSIONS = 3;

export const isCompression = (name: string): boolean => DECOMPRESSORS.has(name);

export function tooLarge(maxBodyBytes: number): Failure {
  return new Failure('TOO_LARGE', `the body is larger than maxBodyBytes (${maxBodyBytes})`);
}

/** Splits a list of encodings into lower-case names. Spring separates them with commas, or colons before version 3. */
export function encodingNames(list: string): string[] {
  const names = list.toLowerCase().split(/[,:]/);
  return names.map((name) => name.trim()).filter((name) => name !== '' && name !== 'identity');
}

interface Encodings {
  compressions: string[];
  /** Absent for UTF-8, and for ASCII, which is a subset of UTF-8. */
  charset?: string;
  /** A compression that we cannot undo. */
  unsupported?: string;
}

/** A name that is neither a compression nor a charset, such as Celery's `binary`, is ignored. */
export function readEncodings(contentEncoding: string): Encodings {
  const encodings: Encodings = { compressions: [] };
  for (const name of encodingNames(contentEncoding)) {
    if (UNSUPPORTED_COMPRESSIONS.has(name)) return { compressions: [], unsupported: name };
    if (isCompression(name)) encodings.compressions.push(name);
    else if (!/^(utf-?8|(us-)?ascii|binary)$/.test(name) && isCharset(name)) encodings.charset = name;
  }
  return encodings;
}

function isCharset(name: string): boolean {
  try {
    return Boolean(new TextDecoder(name));
  } catch {
    return false;
  }
}

/** Undoes the compressions in the order given. */
export function decompress(body: Buffer, compressions: string[], maxBodyBytes: number): Buffer {
  if (compressions.length > MAX_COMPRESSIONS) {
    throw new Failure('INVALID_REQUEST', `the body is compressed more than ${MAX_COMPRESSIONS} times`);
  }
  const options = { maxOutputLength: Math.min(maxBodyBytes, 2 ** 31 - 1) };
  return compressions.reduce((bytes, name) => {
    try {
      return bytes.length === 0 ? bytes : (DECOMPRESSORS.get(name)?.(bytes, options) ?? bytes);
    } catch (cause) {
      if ((cause as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE') throw tooLarge(maxBodyBytes);
      throw new Failure('INVALID_REQUEST', `the body is not valid ${name}`, { cause });
    }
  }, body);
}

export function withoutBom(utf8: Buffer): Buffer {
  return utf8[0] === 0xef && utf8[1] === 0xbb && utf8[2] === 0xbf ? utf8.subarray(3) : utf8;
}

export const charsetOf = (contentType: string): string | undefined =>
  contentType.includes(';') ? /;\s*charset\s*=\s*"?([\w.:-]+)/i.exec(contentType)?.[1] : undefined;

/** Converts text to UTF-8 from the charset that its byte-order mark, or else its content type, declares. */
export function toUtf8(bytes: Buffer, contentType = ''): Buffer {
  let charset = charsetOf(contentType);
  if (bytes[0] === 0xff && bytes[1] === 0xfe) charset = 'utf-16le';
  else if (bytes[0] === 0xfe && bytes[1] === 0xff) charset = 'utf-16be';
  else if (withoutBom(bytes) !== bytes) charset = undefined;
  if (charset === undefined && isUtf8(bytes)) return bytes;
  try {
    const decoder = new TextDecoder(charset, { fatal: true });
    // Streaming avoids a shortcut in Node 20.19 that reads windows-1252 as Latin-1.
    return Buffer.from(decoder.decode(bytes, { stream: true }) + decoder.decode());
  } catch (cause) {
    throw new Failure('INVALID_REQUEST', `the text is not valid ${charset ?? 'UTF-8'}; check its charset`, { cause });
  }
}
