import { BYTES_TYPE, JSON_TYPE, TEXT_TYPE } from '../../wire/body.js';
import type { Content } from '../../wire/message.js';
import type { ReplyHeaders } from './reply-headers.js';
import type { HttpResponse } from './response.js';

/** HTTP forbids a body in a response with one of these statuses. */
export const BODILESS = [204, 205, 304];

/** Sets the reply's bytes, unchanged, as the response's body. An empty 200 becomes a 204. */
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
  // stashbridge encodes text as UTF-8, and a browser does not assume that charset unless told.
  else headers.set(response, 'content-type', contentType === TEXT_TYPE ? 'text/plain; charset=utf-8' : contentType);
  return response;
}
