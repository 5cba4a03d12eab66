import { randomUUID } from 'node:crypto';
import { toJson } from '../../wire/json.js';

// Node 20 cannot parse or write a JSON number without rounding it. While a message is put together, such a number is
// held as a string of its digits behind this mark. The mark is random, and never leaves the process.
const MARK = randomUUID();
const MARKED = new RegExp(`"${MARK}([^"]+)"`, 'g');
const NUMBER = /-?\d[\d.eE+-]*/y;

/** A value that `writeExactly` writes as a number with these digits. */
export const exactNumber = (digits: string): string => MARK + digits;

/** Only a number that looks like this can change its value on its way through `JSON.parse`. */
export const LONG_NUMBER = /[\d.]{16}|\d[eE][+-]?\d{3}/;

/** Parses valid JSON. A number that fits `only`, and that `JSON.stringify` would respell, becomes an `exactNumber`. */
export function parseExactly(json: string, only?: RegExp): unknown {
  let marked = '';
  let copied = 0;
  for (let at = 0; at < json.length; at++) {
    const char = json[at] as string;
    if (char === '"') {
      while (++at < json.length && json[at] !== '"') if (json[at] === '\\') at++;
    } else if (char === '-' || (char >= '0' && char <= '9')) {
      NUMBER.lastIndex = at;
      const digits = NUMBER.exec(json)?.[0] ?? char;
      if (String(Number(digits)) !== digits && only?.test(digits) !== false) {
        marked += `${json.slice(copied, at)}"${exactNumber(digits)}"`;
        copied = at + digits.length;
      }
      at += digits.length - 1;
    }
  }
  return JSON.parse(marked + json.slice(copied));
}

/** The value as `JSON.parse` would have given it. */
export const rounded = (value: unknown): unknown =>
  typeof value === 'string' && value.startsWith(MARK) ? Number(value.slice(MARK.length)) : value;

export const writeExactly = (value: unknown): string => toJson(value).replace(MARKED, '$1');
