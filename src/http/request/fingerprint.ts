import { createHash } from 'node:crypto';
import { encodeBody, mediaType } from '../../wire/body.js';
import type { Content } from '../../wire/message.js';
import type { HttpRequest } from './request.js';

const digest = (data: string | Buffer): string => createHash('sha256').update(data).digest('base64url');

/** These are stored, so every release must make them alike. */
export const hash = (...parts: unknown[]): string => digest(JSON.stringify(parts));

/**
 * What makes a retry the same request. It is taken before a route's `request` function runs, which may add the time or
 * a random id. `undefined` if a middleware has put the body somewhere else, as one for uploads does.
 */
export function fingerprintOf(request: HttpRequest, content: Content | undefined): string | undefined {
  const { method, url, headers, hasBody, parsedBody: body } = request;
  const contentType = headers['content-type'] ?? '';
  const isMultipart = mediaType(contentType).startsWith('multipart/');
  if (!content) return hasBody && (isMultipart || body === undefined) ? undefined : hash(method, url, body);
  // A client picks a new boundary each time it sends a form.
  const boundary = isMultipart ? /;\s*boundary="?([^";]+)/i.exec(contentType)?.[1] : undefined;
  if (!boundary) return hash(method, url, content.contentType, digest(content.body));
  return hash(method, url, mediaType(contentType), digest(content.body.toString('latin1').replaceAll(boundary, '')));
}

/** For a request that `fingerprintOf` cannot tell apart, the message that was built from it is used instead. */
export const fingerprintOfMessage = (request: HttpRequest, message: unknown): string =>
  hash(request.method, request.url, digest(encodeBody(message).body));

/** These change each time a token is renewed, which a client may do before it retries. */
const RENEWED_CLAIMS = ['exp', 'iat', 'nbf', 'jti'];

/** A worker acts on the claims that it gets, so the same request for another tenant, for example, is not a retry. */
export function withClaims(fingerprint: string, claims: Record<string, unknown> = {}): string {
  const names = Object.keys(claims).filter((name) => !RENEWED_CLAIMS.includes(name));
  return names.length > 0 ? hash(fingerprint, ...names.sort().map((name) => [name, claims[name]])) : fingerprint;
}
