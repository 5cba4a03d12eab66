import type { NextFunction, Request, RequestHandler, Response } from 'express';
import {
  callable,
  checkOptions,
  delay,
  flag,
  interval,
  isRecord,
  limit,
  oneOf,
  type Rules,
  rule,
  text,
} from '../base/options.js';
import { Bridge } from '../bridge/bridge.js';
import { aborted } from '../bridge/failures.js';
import { type CallOptions, callRules } from '../bridge/options.js';
import { OneReply } from '../bridge/replies/one-reply.js';
import type { Caller } from '../bridge/types.js';
import { traceHttp } from '../telemetry/tracing.js';
import type { Contract, Input, Output, Schema } from '../wire/contract.js';
import type { Unchecked } from '../wire/message.js';
import type { Target } from '../wire/target.js';
import { addVary, headerNames } from './allowed-headers.js';
import { Endpoint } from './endpoint.js';
import { sendEvents } from './event-stream.js';
import { longRouteOf } from './long/results.js';
import { closeWithConnection } from './pipelining.js';

export interface RpcOptions<Body = unknown, Result = Unchecked>
  extends Pick<
    CallOptions<Result>,
    'timeout' | 'priority' | 'persistent' | 'idempotent' | 'requireWorker' | 'fallback'
  > {
  /** Builds the message. Default: the request's body as it came, or else `{ ...query, ...params }`. */
  request?(req: Request): Body | Promise<Body>;
  /** Writes the response. Default: the reply as it came. */
  respond?(reply: Result, res: Response, req: Request): unknown;
  /** Who the client is, once a middleware has checked. Scopes results and keys, and is `ctx.http.subject`. */
  subject?(req: Request): string | undefined;
  /** `'next'` hands failures to Express's error handlers. Default `'problem'`, which answers problem+json. */
  errors?: 'problem' | 'next';
  /** More request headers to pass to the worker. */
  requestHeaders?: string[];
  /** More reply headers to pass to the client. */
  responseHeaders?: string[];
  /** A lower limit than the bridge's, for this route. */
  maxBodyBytes?: number;
  /** Milliseconds between the keep-alive comments of server-sent events. Default 15,000. */
  keepAlive?: number;
  /** Answers 202 when the client prefers `respond-async`; with `after`, also once a call has taken that many ms. */
  async?: boolean | { after?: number };
  /** Honours `Idempotency-Key`. */
  idempotency?: boolean | 'required';
  /** How stored results name this route; the same on every server. Default: its target. */
  name?: string;
}

const rules: Rules<RpcOptions> = {
  timeout: callRules.timeout,
  priority: callRules.priority,
  persistent: callRules.persistent,
  idempotent: callRules.idempotent,
  requireWorker: callRules.requireWorker,
  fallback: callRules.fallback,
  request: callable,
  respond: callable,
  subject: callable,
  errors: oneOf('problem', 'next'),
  requestHeaders: headerNames,
  responseHeaders: headerNames,
  maxBodyBytes: limit,
  keepAlive: interval,
  async: rule('true, false or { after: milliseconds }', (value) =>
    isRecord(value)
      ? Object.entries(value).every(([key, ms]) => key === 'after' && delay.test(ms ?? 0))
      : flag.test(value),
  ),
  idempotency: rule("true, false or 'required'", (value) => value === 'required' || flag.test(value)),
  name: text,
};

/**
 * Express middleware that answers an HTTP request with a worker's reply.
 *
 * @example
 * app.get('/users/:id', rpc(bridge, 'users.get'));
 */
export function rpc<Result = Unchecked>(
  bridge: Caller,
  target: Target,
  options?: RpcOptions<unknown, Result>,
): RequestHandler;
export function rpc<Q extends Schema, R extends Schema>(
  bridge: Caller,
  contract: Contract<Q, R>,
  options?: RpcOptions<Input<NoInfer<Q>>, Output<NoInfer<R>>>,
): RequestHandler;
export function rpc(bridge: Caller, target: unknown, options: RpcOptions = {}): RequestHandler {
  const core = Bridge.coreOf('rpc', bridge);
  checkOptions('rpc', options, rules);
  return serveEndpoint(new Endpoint(core, target, options));
}

export function serveEndpoint(endpoint: Endpoint): RequestHandler {
  const { core, target } = endpoint;
  const longRoute = longRouteOf(endpoint);

  // Never rejects, because Express 4 would not notice.
  async function serve(req: Request, res: Response, next: NextFunction): Promise<void> {
    try {
      addVary(res, endpoint.vary);
      const outgoing = await endpoint.read(req);
      if (res.destroyed) return;
      if (longRoute && (await longRoute.serve(outgoing, req, res))) return;
      if (endpoint.streams(req)) return await sendEvents(endpoint, outgoing, res);
      const oneReply = new OneReply(core, endpoint);
      oneReply.headers = outgoing.headers;
      const answer = oneReply.send(target, outgoing.body, outgoing.options);
      res.on('close', () => oneReply.call?.ended === false && oneReply.call.settle(aborted('the client left')));
      await endpoint.send(await answer, req, res);
    } catch (error) {
      endpoint.fail(error, res, next);
    }
  }

  return function stashbridgeRpc(req, res, next): Promise<void> {
    closeWithConnection(req, res);
    return traceHttp(req, res, () => serve(req, res, next));
  };
}
