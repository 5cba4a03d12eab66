import type { FastifyInstance, FastifyReply, FastifyRequest, RouteOptions as FastifyRoute } from 'fastify';
import type { Registry } from 'prom-client';
import { checkOptions } from '../base/options.js';
import { Bridge } from '../bridge/bridge.js';
import type { Caller } from '../bridge/types.js';
import { Endpoint, type RouteHooks } from '../http/endpoint.js';
import { unknownResult } from '../http/long/poll.js';
import { Results, type ResultsOptions, resultsRules } from '../http/long/results.js';
import { type RouteOptions, routeRules } from '../http/options.js';
import { serveHealth, serveMetrics } from '../http/probes.js';
import { pathOf } from '../http/request/request.js';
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
import { parserFailure, watchBodies } from './fastify-body.js';
import { FastifyRouteRequest } from './fastify-request.js';
import { send, setHeaders, varyOf } from './fastify-response.js';
import { onRouteOf } from './fastify-routes.js';

type Fields = Record<string, Unchecked>;
type RouteRequest = FastifyRequest<{ Params: Fields; Querystring: Fields; Body: Fields }>;

export interface RpcOptions<Body = unknown, Result = Unchecked> extends RouteOptions<Result> {
  /** Builds the message. If no parser has read the body, it is read into `request.body` first. */
  request?(request: RouteRequest): Body | Promise<Body>;
  /** Returns the payload or sends it, as a Fastify handler does. Default: the worker's reply as it came. */
  respond?(body: Result, reply: FastifyReply, request: RouteRequest): unknown;
  /** Returns the authenticated client's id. It scopes results and idempotency keys, and becomes `ctx.http.subject`. */
  subject?(request: RouteRequest): string | undefined;
  /** `'next'` hands failures to the app's error handler. Default `'problem'`, which answers problem+json. */
  errors?: 'problem' | 'next';
}

/** Loosely typed, so that the handler fits a route with any server type, type provider and declared reply type. */
type Handler = (request: Unchecked, reply: Unchecked) => Promise<Unchecked>;

/**
 * A Fastify handler that answers a request with a worker's reply.
 *
 * @example
 * fastify.get('/users/:id', rpc(bridge, 'users.get'));
 */
export function rpc<Result = Unchecked>(bridge: Caller, target: Target, options?: RpcOptions<unknown, Result>): Handler;
export function rpc<Q extends Schema, R extends Schema, S extends boolean = boolean>(
  bridge: Caller,
  contract: Contract<Q, R, S>,
  options?: RpcOptions<Input<NoInfer<Q>>, Whole<NoInfer<R>, NoInfer<S>>>,
): Handler;
export function rpc(bridge: Caller, target: unknown, options: RpcOptions = {}): Handler {
  const core = Bridge.coreOf('rpc', bridge);
  checkOptions('rpc', options, routeRules);
  const endpoint = new Endpoint(core, target, options, hooksOf(options));
  const serve = serveEndpoint(endpoint);
  const answer = (request: FastifyRouteRequest): Promise<unknown> => finish(serve(request), request);

  function stashbridgeRpc(request: FastifyRequest, reply: FastifyReply): Promise<unknown> {
    return traceHttp(new FastifyRouteRequest(request, reply), answer);
  }
  onRouteOf(stashbridgeRpc, (route, instance) => {
    watchBodies(route, instance);
    const { maxBodyBytes = Infinity } = options;
    // Fastify's parser reads the body before the handler runs, so the parser must be given the route's limit.
    if (maxBodyBytes < (route.bodyLimit ?? instance.initialConfig.bodyLimit ?? 0)) route.bodyLimit = maxBodyBytes;
    route.errorHandler ??= errorHandlerOf(endpoint, options);
  });
  return stashbridgeRpc;
}

/**
 * Turns on long calls for a bridge at once, and returns a function that answers `GET` and `DELETE` on their result
 * URLs. Register the function as a plugin, or use it as the handler of a route of your own.
 *
 * @example
 * fastify.register(results(bridge));
 * fastify.post('/reports', rpc(bridge, 'reports.build', { timeout: 600_000, async: true, idempotency: true }));
 */
export function results(bridge: Caller & { registry: Registry }, options: ResultsOptions = {}): Handler {
  checkOptions('results', options, resultsRules);
  /** The prefixes that results are served under, longest first. */
  const mounts: string[] = [];
  const locations = new Results(bridge, options, {
    adapter: 'fastify',
    mountOf: (request: FastifyRouteRequest) => mountOf(mounts, request),
  });
  const { prefix } = locations;

  function addMount(mount: string): void {
    mounts.push(mount);
    mounts.sort((a, b) => b.length - a.length);
  }

  function poll(given: FastifyRequest, reply: FastifyReply): Promise<unknown> {
    const request = new FastifyRouteRequest(given, reply);
    const id = locations.idOf(request.method, `${prefix}${pathOf(request.url).split('/').findLast(Boolean)}`);
    return finish(id === undefined ? Promise.resolve(unknownResult()) : locations.serve(id, request), request);
  }

  async function stashbridgeResults(first: FastifyInstance | FastifyRequest, reply: FastifyReply): Promise<unknown> {
    if (!('addHook' in first)) return poll(first, reply);
    const mount = first.prefix.replace(/\/$/, '');
    // The `path` option may already include the prefix under which the plugin is registered.
    const spelledOut = prefix.startsWith(`${mount}/`);
    addMount(spelledOut ? '' : mount);
    const url = `${spelledOut ? prefix.slice(mount.length) : prefix}:resultId`;
    first.route({ method: ['GET', 'HEAD', 'DELETE'], url, handler: poll });
    return undefined;
  }
  onRouteOf(stashbridgeResults, ({ url }) => {
    const at = url.lastIndexOf(prefix);
    if (at !== -1) addMount(url.slice(0, at));
  });
  return stashbridgeResults;
}

/**
 * Serves the Prometheus metrics of a bridge or a worker.
 *
 * @example
 * fastify.get('/metrics', metrics(bridge));
 */
export function metrics(source: { registry: AnyRegistry }): Handler {
  const serve = serveMetrics(source);
  return async function stashbridgeMetrics(_request, reply) {
    return send(await serve(), reply);
  };
}

/**
 * Answers 200 while a bridge or a worker is ready and 503 while it is not, with its `health()` as JSON.
 *
 * @example
 * fastify.get('/health', health(bridge));
 */
export function health(source: { health(): { ready: boolean } }): Handler {
  const serve = serveHealth(source);
  return async function stashbridgeHealth(_request, reply) {
    return send(serve(), reply);
  };
}

/**
 * An error handler that answers a BridgeError or a ReplyError as `rpc()` would. It throws any other error again, which
 * passes it to the next error handler.
 *
 * @example
 * fastify.setErrorHandler(problem);
 */
export function problem(error: unknown, _request: Unchecked, reply: Unchecked): void {
  const response = responseToThrown(error);
  if (!response) throw error;
  dropContentHeaders(reply);
  send(response, reply);
}

/** The results prefix that contains the request's route, or else the shortest prefix, with its params filled in. */
function mountOf(mounts: string[], { route, params }: FastifyRouteRequest): string {
  const mount = mounts.find((each) => `${route}/`.startsWith(`${each}/`)) ?? mounts.at(-1) ?? '';
  return mount.replace(/:(\w+)(\([^/]*\))?/g, (_match, name: string) => encodeURIComponent(String(params[name])));
}

/** Returns Fastify's `reply`, which is how an async handler tells Fastify that it sends the response itself. */
async function finish(pending: Promise<MaybeResponse>, request: FastifyRouteRequest): Promise<unknown> {
  const response = await pending;
  if (response && !request.answered) send(response, request.reply);
  else if (typeof response?.body === 'object' && !Buffer.isBuffer(response.body)) void response.body.return?.();
  return request.clientLeft ? undefined : request.reply;
}

/** Answers the errors of Fastify's body parser with problem+json. An error it rethrows goes to the app's handler. */
function errorHandlerOf(endpoint: Endpoint, options: RpcOptions): FastifyRoute['errorHandler'] {
  return async function stashbridgeErrorHandler(thrown, request, reply) {
    // Even with `errors: 'next'`, our errors bypass Fastify's default handler, which would reveal the queue's name.
    const answers = options.errors !== 'next' || request.server.errorHandler.name === 'defaultErrorHandler';
    const failure = parserFailure(thrown, request);
    const error = failure ? endpoint.toError(failure) : thrown;
    if (!answers || !isClientFacing(error)) throw thrown;
    return send(endpoint.replyHeaders.problem(error), reply);
  };
}

function hooksOf(options: RpcOptions): RouteHooks<FastifyRouteRequest> {
  const hooks: RouteHooks<FastifyRouteRequest> = {
    adapter: 'fastify',
    fail(error, { reply, answered }, response, endpoint) {
      if (isClientFacing(error)) {
        if (answered) return undefined;
        if (options.errors !== 'next') return endpoint.replyHeaders.problem(error, response);
      }
      if (!answered) setHeaders(response, reply);
      // Fastify's default error handler sends all of `error.headers`, so only the allowed headers are kept.
      if (error instanceof BridgeError && error.headers) {
        Object.assign(error, { headers: endpoint.replyHeaders.pick(error.headers, varyOf(reply)) });
      }
      throw error;
    },
  };
  if (options.request) hooks.message = ({ request }) => options.request?.(request as RouteRequest);
  if (options.subject) hooks.subject = ({ request }) => options.subject?.(request as RouteRequest);
  if (options.respond) {
    hooks.respond = async ({ value, firstRequest }, { request, reply }, response) => {
      setHeaders(response, reply).code(response.status);
      // A poll has its own URL, so `respond` is given the params and query of the request that started the call.
      const given = firstRequest ? Object.create(request, Object.getOwnPropertyDescriptors(firstRequest)) : request;
      const returned = options.respond?.(value, reply, given);
      const payload = returned === reply ? undefined : await returned;
      if (payload !== undefined) reply.send(payload);
      return undefined;
    };
  }
  return hooks;
}
