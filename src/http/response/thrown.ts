import { toLogger } from '../../base/log.js';
import { allowList, RESPONSE_HEADERS } from '../allowed-headers.js';
import { errorResponse, isClientFacing } from './problem.js';
import { ReplyHeaders } from './reply-headers.js';
import { HttpResponse } from './response.js';

const replyHeaders = new ReplyHeaders(allowList(RESPONSE_HEADERS, undefined), toLogger(false), '');

/** The problem+json for an error that the app's own route has thrown, or `undefined` if the error is not ours. */
export function responseToThrown(error: unknown): HttpResponse | undefined {
  if (!isClientFacing(error)) return undefined;
  const response = new HttpResponse();
  replyHeaders.copy(error.headers, response);
  return errorResponse(error, response);
}
