import type { Registry } from 'prom-client';
import { shared } from '../base/copies.js';
import { checkOptions } from '../base/options.js';
import { Bridge } from '../bridge/bridge.js';
import type { Caller } from '../bridge/types.js';
import { Endpoint, type RouteHooks } from '../http/endpoint.js';
import { unknownResult } from '../http/long/poll.js';
import { Results, type ResultsOptions, resultsRules } from '../http/long/results.js';
import { type RouteOptions, routeRules } from '../http/options.js';
import { serveHealth, serveMetrics } from '../http/probes.js';
import { isClientFacing } from '../http/response/problem.js';
import type { MaybeResponse } from '../http/response/response.js';
import { responseToThrown } from '../http/response/thrown.js';
import { serveEndpoint } from '../http/rpc.js';
import type { AnyRegistry } from '../telemetry/registry.js';
import { traceHttp } from '../telemetry/tracing.js';
import type { Contract, Input, Schema, Whole } from '../wire/contract.js';
import type { Unchecked } from '../wire/message.js';
import type { Target } from '../wire/target.js';
import { FetchRequest } from './fetch-request.js';
import { headersOf, toPlainResponse, toResponse, withHeaders } from './fetch-response.js';

type Values = Record<string, string | string[] | undefined>;

/** What a router can tell a handler about a request. */
export interface FetchContext {
  params?: Values | Promise<Values | undefined>;
  /** The body, if a middleware has read it already: either the raw bytes or the parsed value. */
  body?: unknown;
  /** Anything that the route's own functions need, such as the user that a middleware has found. */
  locals?: unknown;
  /** Bun's server, needed if a router calls the handler. It is used to lift Bun's idle timeout during the call. */
  server?: unknown;
}

/** The context that the `request`, `respond` and `subject` functions are given. */
export interface RouteContext {
  params: Values;
  /** A repeated key has an array of values. */
  query: Values;
  /** Parsed JSON, text or a Buffer. It is reliably set only in the `request` function. */
  body: Unchecked;
  locals: Unchecked;
}

export interface FetchHandler {
  (request: Request, context?: FetchContext): Promise<Response>;
  /** Accepts any `context`: Next.js type-checks the last overload, and Bun and Deno pass their own second argument. */
  (request: Request, context?: unknown): Promise<Response>;
}

export interface RpcOptions<Body = unknown, Result = Unchecked> extends RouteOptions<Result> {
  /** Builds the message. The request's body can still be read. */
  request?(request: Request, context: RouteContext): Body | Promise<Body>;
  /** Makes the response. `init` has the reply's status and allowed headers. Default: the reply as it came. */
  respond?(
    reply: Result,
    init: { status: number; headers: Headers },
    request: Request,
    context: RouteContext,
  ): Response | Promise<Response>;
  /** Returns the authenticated client's id. It scopes results and idempotency keys, and becomes `ctx.http.subject`. */
  subject?(request: Request, context: RouteContext): string | null | undefined;
  /** `'next'` makes the handler reject, so the framework answers. Default `'problem'`, which answers problem+json. */
  errors?: 'problem' | 'next';
}

type Probe = (request: Request) => Promise<Response>;

/** The responses that `respond` made. Shared, since a poll and its route may use different copies of the package. */
const ownResponses = shared('own responses', new WeakMap<FetchRequest, Response>());

/** The `Results` that `results()` last created for each bridge, and the options that it was given. */
const made = shared('fetch results', new WeakMap<object, ResultsOptions & { locations: Results }>());

/**
 * A fetch handler that answers a request with a worker's reply.
 *
 * @example
 * const getUser = rpc(bridge, 'users.get');
 * app.get('/users/:id', (c) => getUser(c.req.raw, { params: c.req.param() }));
 */
export function rpc<Result = Unchecked>(
  bridge: Caller,
  target: Target,
  options?: RpcOptions<unknown, Result>,
): FetchHandler;
export function rpc<Q extends Schema, R extends Schema, S extends boolean = boolean>(
  bridge: Caller,
  contract: Contract<Q, R, S>,
  options?: RpcOptions<Input<NoInfer<Q>>, Whole<NoInfer<R>, NoInfer<S>>>,
): FetchHandler;
export function rpc(bridge: Caller, target: unknown, options: RpcOptions = {}): FetchHandler {
  const core = Bridge.coreOf('rpc', bridge);
  checkOptions('rpc', options, routeRules);
  const serve = serveEndpoint(new Endpoint(core, target, options, hooksOf(options)));
  const answer = (request: FetchRequest): Promise<Response> => finish(serve(request), request);

  return async function stashbridgeRpc(raw: Request, context?: unknown): Promise<Response> {
    const request = await FetchRequest.from(raw, context);
    request.keepsBody = Boolean(options.request);
    if (request.bodyWasRead && request.parsedBody === undefined && !options.request) {
      request.close();
      throw new TypeError("rpc: the request's body has been read already; pass it as handler(request, { body })");
    }
    return traceHttp(request, answer);
  };
}

/**
 * Turns on long calls for a bridge, and returns the handler that answers `GET` and `DELETE` on their result URLs.
 *
 * @example
 * const poll = results(bridge);
 * app.all('/results/:id', (c) => poll(c.req.raw));
 */
export function results(bridge: Caller & { registry: Registry }, options: ResultsOptions = {}): FetchHandler {
  checkOptions('results', options, resultsRules);
  // A module may run again with the same bridge, in each bundle and on each hot reload, so its `Results` is reused.
  const earlier = made.get(bridge);
  const repeated = (['store', 'path', 'retention'] as const).every((name) => earlier?.[name] === options[name]);
  const locations = (repeated && earlier?.locations) || new Results(bridge, options, { adapter: 'fetch' });
  made.set(bridge, { ...options, locations });

  return async function stashbridgeResults(raw: Request, context?: unknown): Promise<Response> {
    const request = await FetchRequest.from(raw, context);
    // Next.js can be set to end every path with a slash.
    const last = new URL(raw.url).pathname.split('/').findLast(Boolean);
    const id = locations.idOf(request.method, `${locations.prefix}${last}`);
    return id === undefined ? toResponse(unknownResult(), request) : finish(locations.serve(id, request), request);
  };
}

/**
 * Serves the Prometheus metrics of a bridge or a worker.
 *
 * @example
 * export const GET = metrics(bridge);
 */
export function metrics(source: { registry: AnyRegistry }): Probe {
  const serve = serveMetrics(source);
  return async function stashbridgeMetrics(request) {
    return toPlainResponse(await serve(), request?.method);
  };
}

/**
 * Answers 200 while a bridge or a worker is ready and 503 while it is not, with its `health()` as JSON.
 *
 * @example
 * export const GET = health(bridge);
 */
export function health(source: { health(): { ready: boolean } }): Probe {
  const serve = serveHealth(source);
  return async function stashbridgeHealth(request) {
    return toPlainResponse(serve(), request?.method);
  };
}

/**
 * The problem+json that `rpc()` would send for a BridgeError or a ReplyError. Any other error gives `undefined`.
 *
 * @example
 * app.onError((error, c) => problem(error) ?? c.text('Internal Server Error', 500));
 */
export function problem(error: unknown): Response | undefined {
  const response = responseToThrown(error);
  return response && toPlainResponse(response, undefined);
}

async function finish(pending: Promise<MaybeResponse>, request: FetchRequest): Promise<Response> {
  try {
    const response = await pending;
    const own = ownResponses.get(request);
    if (!own) return toResponse(response, request);
    request.answered = true;
    request.status = own.status;
    request.close();
    return own;
  } catch (error) {
    request.status = isClientFacing(error) ? error.status : 500;
    request.close();
    throw error;
  }
}

const contextOf = ({ params, query, parsedBody, locals }: FetchRequest): RouteContext =>
  ({ params, query, body: parsedBody, locals }) as RouteContext;

function hooksOf(options: RpcOptions): RouteHooks<FetchRequest> {
  const hooks: RouteHooks<FetchRequest> = {
    adapter: 'fetch',
    reloads: process.env.NODE_ENV === 'development' || process.execArgv.includes('--hot'),
    fail(error, _request, response, endpoint) {
      if (isClientFacing(error) && options.errors !== 'next') return endpoint.replyHeaders.problem(error, response);
      throw error;
    },
  };
  if (options.request) hooks.message = (request) => options.request?.(request.raw, contextOf(request));
  if (options.subject) hooks.subject = (request) => options.subject?.(request.raw, contextOf(request));
  if (options.respond) {
    hooks.respond = async ({ value, firstRequest }, request, response) => {
      const init = { status: response.status, headers: headersOf(response) };
      // A poll has its own URL, so `respond` is given the params and query of the request that started the call.
      const context = { ...contextOf(request), ...firstRequest } as RouteContext;
      const own = await options.respond?.(value, init, request.raw, context);
      // Some servers replace the global Response class, so `instanceof` would refuse a valid response.
      if (typeof own?.headers?.get !== 'function' || typeof own.arrayBuffer !== 'function') {
        throw new TypeError('rpc: option "respond" must return a Response');
      }
      ownResponses.set(request, withHeaders(own, response, request.method));
      return undefined;
    };
  }
  return hooks;
}
