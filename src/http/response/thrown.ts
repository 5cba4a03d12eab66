import { toLogger } from '../../base/log.js';
import { allowList, RESPONSE_HEADERS } from '../allowed-headers.js';
import { isClientFacing } from './problem.js';
import { ReplyHeaders } from './reply-headers.js';
import type { HttpResponse } from './response.js';

const replyHeaders = new ReplyHeaders(allowList(RESPONSE_HEADERS, undefined), toLogger(false), '');

/** The problem+json for a BridgeError or ReplyError thrown in the app's own route. Otherwise `undefined`. */
export function responseToThrown(error: unknown): HttpResponse | undefined {
  return isClientFacing(error) ? replyHeaders.problem(error) : undefined;
}

/** Removes the headers that described the content that an app's own route meant to send before it failed. */
export function dropContentHeaders(response: { removeHeader(name: string): unknown }): void {
  for (const name of ['disposition', 'encoding', 'language', 'length', 'range'])
    response.removeHeader(`content-${name}`);
}
