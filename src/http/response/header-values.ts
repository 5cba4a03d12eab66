import { isUtf8 } from 'node:buffer';
import { encodeExtended, format, parse } from 'content-disposition';
import encodeUrl from 'encodeurl';

const NON_ASCII = /[^\0-\x7f]/;
const BEYOND_LATIN1 = /[^\0-\xff]/;
const CONTROL = /[^\t -~\x80-\uffff]/;
const URL_OR_PARAMETER = /<([^<>]*)>|;\s*([\w-]+)\*?\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;,"]*))/g;

/** The headers for which HTTP has a way to write any text in ASCII. */
const ENCODERS = new Map<string, (text: string) => string>([
  ['content-disposition', encodeDisposition],
  ['content-location', encodeUrl],
  ['content-type', encodeUrlsAndParameters],
  ['link', encodeUrlsAndParameters],
  ['location', encodeUrl],
]);

/** A worker's header value as HTTP carries it. Throws if it cannot. `name` is in lower case. */
export function encodeHeaderValue(name: string, value: unknown): string {
  if (typeof value === 'object' && !Buffer.isBuffer(value)) throw new TypeError('it is not text');
  const text = Buffer.isBuffer(value) ? value.toString('latin1') : String(value);
  if (CONTROL.test(text)) throw new TypeError('it has a control character');
  if (!NON_ASCII.test(text)) return text;
  const encoded = ENCODERS.get(name)?.(fromBytes(text).toWellFormed()) ?? text;
  if (BEYOND_LATIN1.test(encoded)) throw new TypeError('it has a character beyond Latin-1');
  return encoded;
}

/** A common way to get UTF-8 into a header is to pass each of its bytes as a character. */
function fromBytes(text: string): string {
  if (BEYOND_LATIN1.test(text)) return text;
  const bytes = Buffer.from(text, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : text;
}

/** RFC 6266: each name goes in the form of RFC 8187, after an ASCII one for clients that do not know that form. */
function encodeDisposition(text: string): string {
  const { type, parameters: given } = parse(text);
  const parameters = new Map<string, string>();
  for (const [key, value] of Object.entries(given)) {
    if (!NON_ASCII.test(value)) parameters.set(key, value);
    else if (key.endsWith('*')) parameters.set(key, encodeExtended(given[key.slice(0, -1)] ?? value));
    else parameters.set(key, toAscii(value)).set(`${key}*`, encodeExtended(value));
  }
  return format({ type, parameters: Object.fromEntries(parameters) });
}

const toAscii = (text: string): string =>
  text
    .normalize('NFD')
    .replace(/\p{Mark}/gu, '')
    .replace(/[^ -~]/gu, '_');

/** RFC 8288: a link's URLs are percent-encoded, and its other parameters take the form of RFC 8187. */
function encodeUrlsAndParameters(text: string): string {
  return text.replace(URL_OR_PARAMETER, (whole, url?: string, name?: string, quoted?: string, bare = '') => {
    if (!NON_ASCII.test(whole)) return whole;
    if (url !== undefined) return `<${encodeUrl(url)}>`;
    const value = quoted?.replace(/\\(.)/g, '$1') ?? bare.trim().replace(/^utf-8'[\w-]*'/i, '');
    return name?.toLowerCase() === 'anchor' ? `; anchor="${encodeUrl(value)}"` : `; ${name}*=${encodeExtended(value)}`;
  });
}
