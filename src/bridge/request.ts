import { checkOptions } from '../base/options.js';
import { checkBodySize, encodeBody } from '../wire/body.js';
import { checkHeaderSize, encodeHeaders, requestIdIn } from '../wire/headers.js';
import { REQUEST } from '../wire/message.js';
import { toRoute } from '../wire/route.js';
import type { Call } from './call.js';
import { type CallOptions, callRules, isParent } from './options.js';

/** Checks a call's arguments and builds its request. Throws for whatever the broker would refuse. */
export function buildRequest(call: Call, target: unknown, body: unknown, given: CallOptions | undefined): void {
  const { request, handler, settings } = call;
  call.route = toRoute(target);
  handler.check?.(call);
  if (given != null) {
    const options = isParent(given) ? { ctx: given } : given;
    checkOptions('call', options, callRules);
    call.options = options;
  }
  const { timeout, headers, priority, persistent, contentType, ctx } = call.options;
  const { dialect, pattern } = call.route;
  const content =
    dialect && pattern !== undefined
      ? dialect.wrapRequest(pattern, body, handler.accept === 'none' ? undefined : call.id, settings.maxBodyBytes)
      : encodeBody(body, contentType ?? undefined);
  checkBodySize(content.body.length, settings.maxBodyBytes);
  const inherited = ctx?.remaining() ?? Infinity;
  call.timeout = Math.min(timeout ?? (inherited < Infinity ? inherited : settings.timeout), inherited);
  call.idempotent = call.options.idempotent === true;
  call.requireWorker = call.options.requireWorker ?? settings.requireWorker;
  call.subject = call.options.subject ?? '';
  call.input = body;
  call.size = content.body.length;
  request.body = content.body;
  request.contentType = content.contentType;
  request.priority = priority ?? undefined;
  request.persistent = persistent ?? undefined;
  if (headers || handler.headers) request.headers = Object.assign(encodeHeaders(headers), handler.headers);
  const requestId = ctx && !requestIdIn(request.headers) && requestIdIn(ctx.headers);
  if (requestId) request.headers['x-request-id'] = requestId;
  // A handler that forwards `ctx.headers` also forwards its own request's `x-death` (dead-letter history). State the
  // routing key, so that the next worker does not take it from that history.
  if (request.headers['x-death']) request.headers[REQUEST.routingKey] = call.route.routingKey;
  if (headers || handler.headers) checkHeaderSize(request.headers, settings.maxHeaderBytes);
  if (handler.accept) request.headers[REQUEST.accept] = handler.accept;
}
