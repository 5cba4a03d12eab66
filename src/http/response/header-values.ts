import { isUtf8 } from 'node:buffer';
import { encodeExtended, format, parse } from 'content-disposition';
import encodeUrl from 'encodeurl';

const NON_ASCII = /[^\0-\x7f]/;
const BEYOND_LATIN1 = /[^\0-\xff]/;
const CONTROL = /[^\t -~\x80-\uffff]/;
const URL_OR_PARAMETER = /<([^<>]*)>|;\s*([\w-]+)\*?\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;,"]*))/g;

/** The headers that have a standard way to encode non-ASCII text, and the encoder for each. */
const ENCODERS = new Map<string, (text: string) => string>([
  ['content-disposition', encodeDisposition],
  ['content-location', encodeUrl],
  ['content-type', encodeUrlsAndParameters],
  ['link', encodeUrlsAndParameters],
  ['location', encodeUrl],
]);

/** Encodes a worker's header value for HTTP, or throws if HTTP cannot carry it. `name` must be in lower case. */
export function encodeHeaderValue(name: string, value: unknown): string {
  if (typeof value === 'object' && !Buffer.isBuffer(value)) throw new TypeError('it is not text');
  const text = Buffer.isBuffer(value) ? value.toString('latin1') : String(value);
  if (CONTROL.test(text)) throw new TypeError('it has a control character');
  if (!NON_ASCII.test(text)) return text;
  const encoded = ENCODERS.get(name)?.(fromBytes(text).toWellFormed()) ?? text;
  if (BEYOND_LATIN1.test(encoded)) throw new TypeError('it has a character beyond Latin-1');
  return encoded;
}

/** Undoes a common workaround, in which a header's UTF-8 bytes are passed as one Latin-1 character each. */
function fromBytes(text: string): string {
  if (BEYOND_LATIN1.test(text)) return text;
  const bytes = Buffer.from(text, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : text;
}

/** RFC 6266: a non-ASCII filename is sent as `filename*` (RFC 8187), after an ASCII `filename` for older clients. */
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
