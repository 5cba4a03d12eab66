import { toLogger } from '../../base/log.js';
import { allowList, RESPONSE_HEADERS } from '../allowed-headers.js';
import { isClientFacing } from './problem.js';
import { ReplyHeaders } from './reply-headers.js';
import type { HttpResponse } from './response.js';

const replyHeaders = new ReplyHeaders(allowList(RESPONSE_HEADERS, undefined), toLogger(false), '');

/** The problem+json for an error that the app's own route has thrown, or `undefined` if the error is not ours. */
export function responseToThrown(error: unknown): HttpResponse | undefined {
  return isClientFacing(error) ? replyHeaders.problem(error) : undefined;
}
