import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../../wire/body.js';
import type { Content } from '../../wire/message.js';
import type { ReplyHeaders } from './reply-headers.js';
import type { HttpResponse } from './response.js';

/** HTTP allows these statuses no content. */
export const BODILESS = [204, 205, 304];

/** Gives a response a reply's bytes as they came. An empty 200 becomes a 204. */
export function setContent(
  response: HttpResponse,
  { body, contentType = BYTES_TYPE }: Content,
  headers: ReplyHeaders,
): HttpResponse {
  if (BODILESS.includes(response.status)) return response;
  response.body = body;
  if (body.length === 0) {
    if (response.status === 200) response.status = 204;
  } else if (contentType === JSON_TYPE) response.setHeader('content-type', JSON_TYPE);
  // Our text is UTF-8, which a browser does not assume.
  else headers.set(response, 'content-type', contentType === TEXT_TYPE ? 'text/plain; charset=utf-8' : contentType);
  return response;
}
