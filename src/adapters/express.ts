import type { IncomingMessage, ServerResponse } from 'node:http';
import type { NextFunction, Request, RequestHandler, Response } from 'express';
import type { Registry } from 'prom-client';
import { checkOptions } from '../base/options.js';
import { Bridge } from '../bridge/bridge.js';
import type { Caller } from '../bridge/types.js';
import { Endpoint, type RouteHooks } from '../http/endpoint.js';
import { Results, type ResultsOptions, resultsRules } from '../http/long/results.js';
import { type RouteOptions, routeRules } from '../http/options.js';
import { serveHealth, serveMetrics } from '../http/probes.js';
import { isClientFacing } from '../http/response/problem.js';
import type { MaybeResponse } from '../http/response/response.js';
import { dropContentHeaders, responseToThrown } from '../http/response/thrown.js';
import { serveEndpoint } from '../http/rpc.js';
import type { AnyRegistry } from '../telemetry/registry.js';
import { traceHttp } from '../telemetry/tracing.js';
import type { Contract, Input, Schema, Whole } from '../wire/contract.js';
import { BridgeError } from '../wire/errors.js';
import type { Unchecked } from '../wire/message.js';
import type { Target } from '../wire/target.js';
import { ExpressRequest } from './express-request.js';
import { send, setHeaders } from './node.js';

export interface RpcOptions<Body = unknown, Result = Unchecked> extends RouteOptions<Result> {
  /** Builds the message, in place of the one that the `input` option would build. */
  request?(req: Request): Body | Promise<Body>;
  /** Writes the response. By default the worker's reply is sent unchanged. */
  respond?(reply: Result, res: Response, req: Request): unknown;
  /** Returns the authenticated client's id. It scopes results and idempotency keys, and becomes `ctx.http.subject`. */
  subject?(req: Request): string | undefined;
  /** `'next'` hands failures to Express's error handlers. Default `'problem'`, which answers problem+json. */
  errors?: 'problem' | 'next';
}

type Probe = (req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void) => void;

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
export function rpc<Q extends Schema, R extends Schema, S extends boolean = boolean>(
  bridge: Caller,
  contract: Contract<Q, R, S>,
  options?: RpcOptions<Input<NoInfer<Q>>, Whole<NoInfer<R>, NoInfer<S>>>,
): RequestHandler;
export function rpc(bridge: Caller, target: unknown, options: RpcOptions = {}): RequestHandler {
  const core = Bridge.coreOf('rpc', bridge);
  checkOptions('rpc', options, routeRules);
  const serve = serveEndpoint(new Endpoint(core, target, options, hooksOf(options)));
  const answer = (request: ExpressRequest): Promise<void> => finish(serve(request), request);

  return function stashbridgeRpc(req, res, next): Promise<void> {
    const request = new ExpressRequest(req, res, next);
    // The app may have sent an event stream's headers before this route. A failure then goes to its error handler.
    request.ownsResponse = res.headersSent && !res.writableEnded;
    return traceHttp(request, answer);
  };
}

/**
 * Turns on long calls for a bridge, and returns the middleware that answers `GET` and `DELETE` on their result URLs.
 *
 * @example
 * app.use(results(bridge));
 * app.post('/reports', rpc(bridge, 'reports.build', { timeout: 600_000, async: true, idempotency: true }));
 */
export function results(bridge: Caller & { registry: Registry }, options: ResultsOptions = {}): RequestHandler {
  checkOptions('results', options, resultsRules);
  /** The mount path of the router in which each request passed this middleware, unless `path` already includes it. */
  const mounts = new WeakMap<Request, string>();
  const mountOf = ({ req }: ExpressRequest): string => mounts.get(req) ?? '';
  const locations = new Results(bridge, options, { adapter: 'express', mountOf });

  return function stashbridgeResults(req, res, next): void {
    const { baseUrl, originalUrl, method } = req;
    const mount = baseUrl && !locations.prefix.startsWith(`${baseUrl}/`) ? baseUrl : '';
    if (mount) mounts.set(req, mount);
    const id = locations.idOf(method, originalUrl, mount);
    if (id === undefined) next();
    else {
      const request = new ExpressRequest(req, res, next);
      void finish(locations.serve(id, request), request);
    }
  };
}

/**
 * Serves the Prometheus metrics of a bridge or a worker.
 *
 * @example
 * app.get('/metrics', metrics(bridge));
 */
export function metrics(source: { registry: AnyRegistry }): Probe {
  const serve = serveMetrics(source);
  return function stashbridgeMetrics(_req, res, next): void {
    serve()
      .then((response) => send(response, res))
      .catch(next);
  };
}

/**
 * Answers 200 while a bridge or a worker is ready and 503 while it is not, with its `health()` as JSON.
 *
 * @example
 * app.get('/health', health(bridge));
 */
export function health(source: { health(): { ready: boolean } }): Probe {
  const serve = serveHealth(source);
  return function stashbridgeHealth(_req, res): void {
    send(serve(), res);
  };
}

/**
 * An error handler that answers a BridgeError or a ReplyError as `rpc()` would. It passes any other error on.
 *
 * @example
 * app.get('/users/:id', async (req, res) => res.json(await bridge.call('users.get', req.params)));
 * app.use(problem);
 */
export function problem(error: unknown, _req: Request, res: Response, next: NextFunction): void {
  const response = res.headersSent ? undefined : responseToThrown(error);
  if (!response) return void next(error);
  dropContentHeaders(res);
  send(response, res);
}

/** Sends the response. Errors go to `next`, because Express 4 ignores a rejected promise. */
async function finish(pending: Promise<MaybeResponse>, { res, next }: ExpressRequest): Promise<void> {
  try {
    const response = await pending;
    const streaming = response && send(response, res);
    if (streaming) await streaming;
  } catch (error) {
    next(toError(error));
  }
}

function hooksOf(options: RpcOptions): RouteHooks<ExpressRequest> {
  const hooks: RouteHooks<ExpressRequest> = {
    adapter: 'express',
    fail(error, { res, next, ownsResponse }, response, endpoint) {
      const { headersSent } = res;
      if (isClientFacing(error)) {
        // Another middleware has answered. Passing the error on would make Express destroy that response's socket.
        if (headersSent && !ownsResponse) return undefined;
        if (!headersSent && options.errors !== 'next') return endpoint.replyHeaders.problem(error, response);
      }
      if (!headersSent) setHeaders(response, res);
      // Express's default error handler sends all of `error.headers`, and throws on a value that HTTP cannot carry.
      if (error instanceof BridgeError && error.headers) {
        const currentVary = [res.getHeader('vary') ?? []].flat().join(', ');
        Object.assign(error, { headers: endpoint.replyHeaders.pick(error.headers, currentVary) });
      }
      next(toError(error));
      return undefined;
    },
  };
  if (options.request) hooks.message = ({ req }) => options.request?.(req);
  if (options.subject) hooks.subject = ({ req }) => options.subject?.(req);
  if (options.respond) {
    hooks.respond = async ({ value, firstRequest }, request, response) => {
      const { req, res } = request;
      setHeaders(response, res);
      res.statusCode = response.status;
      request.ownsResponse = true;
      // A poll has its own URL, so `respond` is given the params and query of the request that started the call.
      const given = firstRequest ? Object.create(req, Object.getOwnPropertyDescriptors(firstRequest)) : req;
      await options.respond?.(value, res, given);
      return undefined;
    };
  }
  return hooks;
}

/** Wraps a thrown non-Error, because Express's `next` does not treat a falsy value or 'route' as an error. */
const toError = (thrown: unknown): Error =>
  thrown instanceof Error ? thrown : new Error('rpc: a value that is not an Error was thrown', { cause: thrown });
