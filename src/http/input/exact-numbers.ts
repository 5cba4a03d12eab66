import { v4 as uuid } from 'uuid';
import { jsonScanner, toJson } from '../../wire/json.js';

// Node 20 cannot parse or write a long JSON number without rounding it. While a message is being built, such a number
// is held as a string: this marker, then the digits. The marker is random, and never leaves the process.
const MARK = uuid();
const MARKED = new RegExp(`"${MARK}([^"]+)"`, 'g');
const NUMBER = /-?\d[\d.eE+-]*/y;
const nextNumber = jsonScanner(/[\d-]/);

/** A value that `writeExactly` writes as a number with these digits. */
export const exactNumber = (digits: string): string => MARK + digits;

/** Matches every number whose value `JSON.parse` could change: a long number, or one with a three-digit exponent. */
export const LONG_NUMBER = /[\d.]{16}|\d[eE][+-]?\d{3}/;

/** Parses valid JSON. A number that would not round-trip becomes an `exactNumber`, if it matches `only` (if given). */
export function parseExactly(utf8: Buffer, only?: RegExp): unknown {
  // In Latin-1 each byte is one character, so the scanner's byte offsets are also indexes into this string.
  const bytes = utf8.toString('latin1');
  let marked = '';
  let copied = 0;
  for (let at = nextNumber(utf8, 0); at < utf8.length; ) {
    NUMBER.lastIndex = at;
    const digits = NUMBER.exec(bytes)?.[0] ?? '-';
    if (String(Number(digits)) !== digits && only?.test(digits) !== false) {
      marked += `${utf8.toString('utf8', copied, at)}"${exactNumber(digits)}"`;
      copied = at + digits.length;
    }
    at = nextNumber(utf8, at + digits.length);
  }
  return JSON.parse(marked + utf8.toString('utf8', copied));
}

/** Turns an `exactNumber` into the double that `JSON.parse` would have given. Other values are unchanged. */
export const rounded = (value: unknown): unknown =>
  typeof value === 'string' && value.startsWith(MARK) ? Number(value.slice(MARK.length)) : value;

export const writeExactly = (value: unknown): string => toJson(value).replace(MARKED, '$1');
