import { createHash } from 'node:crypto';
import type { Request } from 'express';
import { encodeBody, mediaType } from '../../wire/body.js';
import type { Content } from '../../wire/message.js';

const digest = (data: string | Buffer): string => createHash('sha256').update(data).digest('base64url');

/** These are stored, so every release must make them alike. */
export const hash = (...parts: unknown[]): string => digest(JSON.stringify(parts));

/**
 * What makes a retry the same request. It is taken before a route's `request` function runs, which may add the time or
 * a random id. `undefined` if a middleware has put the body somewhere else, as one for uploads does.
 */
export function fingerprintOf(req: Request, content: Content | undefined, hasBody: boolean): string | undefined {
  const { method, originalUrl, headers, body } = req;
  const contentType = headers['content-type'] ?? '';
  const isMultipart = mediaType(contentType).startsWith('multipart/');
  if (!content) return hasBody && (isMultipart || body === undefined) ? undefined : hash(method, originalUrl, body);
  // A client picks a new boundary each time it sends a form.
  const boundary = isMultipart ? /;\s*boundary="?([^";]+)/i.exec(contentType)?.[1] : undefined;
  if (!boundary) return hash(method, originalUrl, content.contentType, digest(content.body));
  return hash(
    method,
    originalUrl,
    mediaType(contentType),
    digest(content.body.toString('latin1').replaceAll(boundary, '')),
  );
}

/** Where the request's own body is out of sight, the message that was built from it stands in. */
export const fingerprintOfMessage = (req: Request, message: unknown): string =>
  hash(req.method, req.originalUrl, digest(encodeBody(message).body));
