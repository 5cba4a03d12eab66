import type { NextFunction, Request, RequestHandler, Response } from 'express';
import { checkOptions } from '../base/options.js';
import { Bridge } from '../bridge/bridge.js';
import { aborted } from '../bridge/failures.js';
import { OneReply } from '../bridge/replies/one-reply.js';
import type { Caller } from '../bridge/types.js';
import { traceHttp } from '../telemetry/tracing.js';
import type { Contract, Input, Output, Schema } from '../wire/contract.js';
import type { Unchecked } from '../wire/message.js';
import type { Target } from '../wire/target.js';
import { addVary } from './allowed-headers.js';
import { Endpoint } from './endpoint.js';
import { sendEvents } from './event-stream.js';
import { longRouteOf } from './long/results.js';
import { type RpcOptions, routeRules } from './options.js';
import { closeWithConnection } from './pipelining.js';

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
  checkOptions('rpc', options, routeRules);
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
