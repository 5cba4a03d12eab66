import { isIP } from 'node:net';
import { delay, integer, interval, listOf, rule } from '../../base/options.js';
import { duration, flag, number, optional, readFlag, section, strings, text, value } from './values.js';

// The config keys that control which clients may reach the gateway, and how.

const TEXT = { type: 'string' };
const TEXTS = { type: 'array', items: TEXT };

export const https = section({
  cert: text.describe('The certificate and its chain: PEM, or the path of a PEM file.'),
  key: text.describe('PEM, or the path of a PEM file.'),
  passphrase: optional(text, 'For an encrypted key.'),
});

function isAddressRange(input: unknown): input is string {
  if (typeof input !== 'string') return false;
  if (['loopback', 'linklocal', 'uniquelocal'].includes(input)) return true;
  const [, address = '', bits = '1'] = /^([\da-f:.]+)(?:\/(\d+))?$/i.exec(input) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(bits) >= 1 && Number(bits) <= (family === 4 ? 32 : 128);
}

/** `true` is refused, because trusting every hop would let a client forge its address in `X-Forwarded-For`. */
export const trustProxy = value<number | string[]>(
  'the number of proxies in front of the gateway, or a list of their addresses or ranges such as 10.0.0.0/8',
  { anyOf: [{ type: 'integer', minimum: 0 }, { const: false }, TEXT, TEXTS] },
  (input) => {
    if (readFlag(input) === false) return 0;
    if (!Array.isArray(input) && /^\d{1,2}$/.test(String(input))) return Number(input);
    const ranges = [input].flat();
    return ranges.every(isAddressRange) ? ranges : undefined;
  },
);

/** Normalises an origin to a browser's form: lower case, no default port, no last slash. A host may start `*.`. */
function readOrigin(input: unknown): string | undefined {
  if (input === '*') return input;
  if (typeof input !== 'string' || !/^[a-z][\w+.-]*:\/\/(\*\.)?[^\s/?#@*,\\]+\/?$/i.test(input) || !URL.canParse(input))
    return undefined;
  const { protocol, host, hostname } = new URL(input);
  // A wildcard such as `*.com` is refused, because anyone can register a name under a top-level domain.
  if (hostname.includes('*') && !/^\*(\.localhost|(\.[\w-]+){2,})$/.test(hostname)) return undefined;
  return `${protocol}//${host}`;
}

const origins = value(
  '"*", or a list of origins such as https://app.example.com or https://*.example.com, with no path',
  { anyOf: [TEXT, TEXTS] },
  (input) => {
    const list = [input].flat().map(readOrigin);
    return list.length > 0 && list.every((origin) => origin !== undefined) ? list : undefined;
  },
);

export const cors = section({
  origins,
  credentials: optional(flag, 'Lets pages send cookies. It cannot go with the origin "*".'),
  maxAge: optional(duration(delay), 'How long a browser may remember a preflight. Default 10m.'),
});

export const rateLimit = section({
  limit: number(integer(1, 1e9)).describe('How many requests one client may make in an interval.'),
  interval: duration(interval).describe('Such as 1s or 10m.'),
});

/** A scope may have only the characters that OAuth 2 allows, all of which are safe in a quoted header value. */
export const scopes = strings(
  listOf(
    rule(
      'a scope with no space, quote or backslash',
      (scope) => typeof scope === 'string' && /^[!#-[\]-~]+$/.test(scope),
    ),
  ),
);
