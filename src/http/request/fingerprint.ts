import { hash as hashOnce } from 'node:crypto';
import { isRecord } from '../../base/options.js';
import { encodeBody, FORM_TYPE, isJsonType, JSON_TYPE, mediaType } from '../../wire/body.js';
import { withoutBom } from '../../wire/encodings.js';
import { tryParseJson } from '../../wire/json.js';
import type { Content } from '../../wire/message.js';
import { LONG_NUMBER, parseExactly, writeExactly } from '../input/exact-numbers.js';
import { type HttpRequest, pathOf } from './request.js';

const digest = (data: string | Buffer): string => hashOnce('sha256', data, 'base64url');

/** These hashes are stored, so every release must compute them in the same way. */
export const hash = (...parts: unknown[]): string => digest(JSON.stringify(parts));

/**
 * Computes the hashes that tell a retry from a different request with the same key. This runs before the route's
 * `request` function, which may add a time or a random id; the returned function finishes the hashes afterwards.
 * `fingerprint` must match earlier releases, so it hashes a parsed body re-serialised (`received`). `canonical` starts
 * from the client's original bytes (`sent`).
 */
export function fingerprintsOf(request: HttpRequest, received: Content | undefined, sent: Content | undefined) {
  const fingerprint = fingerprintOf(request, received);
  const canonical = canonicalOf(request, sent);
  return (message: unknown, claims?: Record<string, unknown>): { fingerprint: string; canonical?: string } => ({
    // If `fingerprintOf` had no body to hash, the message that was built from the request is hashed instead.
    fingerprint: withClaims(fingerprint ?? hash(request.method, request.url, digest(encodeBody(message).body)), claims),
    canonical: canonical && withClaims(canonical, claims),
  });
}

/** Returns `undefined` if a middleware has moved the body elsewhere, as upload middleware does. */
function fingerprintOf(request: HttpRequest, content: Content | undefined): string | undefined {
  const { method, url, headers, hasBody, parsedBody: body } = request;
  const contentType = headers['content-type'] ?? '';
  const isMultipart = mediaType(contentType).startsWith('multipart/');
  if (!content) return hasBody && (isMultipart || body === undefined) ? undefined : hash(method, url, body);
  // The multipart boundary is left out of the hash, because a client picks a new boundary for each attempt.
  const boundary = isMultipart ? /;\s*boundary="?([^";]+)/i.exec(contentType)?.[1] : undefined;
  if (!boundary) return hash(method, url, content.contentType, digest(content.body));
  return hash(method, url, mediaType(contentType), digest(content.body.toString('latin1').replaceAll(boundary, '')));
}

/**
 * Like `fingerprintOf`, but ignores JSON's whitespace and key order, and the order of names in a query or a form.
 * Earlier releases compare only the result of `fingerprintOf`, so a stored record has both hashes.
 */
function canonicalOf(request: HttpRequest, content: Content | undefined): string | undefined {
  const { method, url, headers, parsedBody } = request;
  const type = mediaType(headers['content-type'] ?? '');
  if (type.startsWith('multipart/') || (request.hasBody && !content && parsedBody === undefined)) return undefined;
  const isParsed = !content && !Buffer.isBuffer(parsedBody);
  const { body, contentType = '' } =
    content ?? encodeBody(isParsed ? JSON.stringify(parsedBody) : parsedBody, isParsed ? JSON_TYPE : type);
  let text: string | Buffer = body;
  if (mediaType(contentType) === FORM_TYPE) text = sortPairs(body.toString('latin1'));
  else if (isJsonType(contentType) && tryParseJson(body) !== undefined) {
    text = writeExactly(sortKeys(parseExactly(withoutBom(body), LONG_NUMBER)));
  }
  const path = pathOf(url);
  return hash(method, path, sortPairs(url.slice(path.length + 1)), contentType, digest(text));
}

const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);

function sortKeys(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(sortKeys);
  if (!isRecord(value)) return value;
  return Object.fromEntries(
    Object.keys(value)
      .sort()
      .map((name) => [name, sortKeys(value[name])]),
  );
}

/** Sorts a query string by name. Repeats of a name keep their order, and so do `a[x]` and `a[y]`. */
function sortPairs(text: string): string {
  const pairs = text.split('&').map((pair) => ({ pair, name: pair.split(/[=[]|%5b/i, 1).join() }));
  return pairs
    .sort((a, b) => compare(a.name, b.name))
    .map(({ pair }) => pair)
    .join('&');
}

/** Claims that change each time a token is renewed, which a client may do before it retries. */
const RENEWED_CLAIMS = ['exp', 'iat', 'nbf', 'jti'];

/** Adds the claims to a hash. Workers act on claims, so the same request for another tenant, say, is not a retry. */
function withClaims(fingerprint: string, claims: Record<string, unknown> = {}): string {
  const names = Object.keys(claims).filter((name) => !RENEWED_CLAIMS.includes(name));
  return names.length > 0 ? hash(fingerprint, ...names.sort().map((name) => [name, claims[name]])) : fingerprint;
}
