import cluster from 'node:cluster';
import type { Registry } from 'prom-client';
import { v4 as uuid } from 'uuid';
import { shared } from '../../base/copies.js';
import { duration, isRecord, type Rules, rule } from '../../base/options.js';
import { Bridge } from '../../bridge/bridge.js';
import type { BridgeCore } from '../../bridge/core.js';
import type { Caller } from '../../bridge/types.js';
import { LongCalls } from '../../results/long-calls.js';
import type { Records, ResultStore } from '../../results/store.js';
import { createMemoryStore } from '../../results/stores/memory.js';
import { measureResults } from '../../telemetry/result-metrics.js';
import type { Endpoint } from '../endpoint.js';
import { forwardedPrefixOf, type HttpRequest, pathOf } from '../request/request.js';
import type { MaybeResponse } from '../response/response.js';
import { LongRoute, type SharedResults } from './long-route.js';
import { servePoll } from './poll.js';

export interface ResultsOptions {
  /** Default: a memory store, which closes with the bridge. */
  store?: ResultStore;
  /** Where results are found, below the router that has this middleware. Default `'/results'`. */
  path?: string;
  /** Milliseconds that an outcome and its key are kept. Default: a day. */
  retention?: number;
}

export const DEFAULT_RESULTS_PATH = '/results';
const METHODS = ['GET', 'HEAD', 'DELETE'];
const ID = /^[0-9a-f-]{36}$/;
const UNSHARED_STORE =
  'Each process of this cluster has its own memory store, so an Idempotency-Key runs once in each, and a poll that reaches another process gets a 404. Use a Redis store.';

export const resultsRules: Rules<ResultsOptions> = {
  store: rule('a store from createRedisStore or createMemoryStore', (store) => isRecord(store) && 'onChange' in store),
  path: rule('a path such as /results', (path) => typeof path === 'string' && /^(\/[\w.~-]+)+$/.test(path)),
  retention: duration,
};

/** What an adapter tells the results of a bridge. */
export interface ResultsHooks<Request extends HttpRequest = HttpRequest> {
  /** The entry point that the results are from, as in `RouteHooks`. */
  adapter?: string;
  /** Whether a store that was given closes with the bridge, as the default one does. */
  ownsStore?: boolean;
  /** What comes before the option `path` in the locations that this request is given. */
  mountOf?(request: Request): string;
}

const resultsByBridge = shared('results', new WeakMap<BridgeCore, Results>());

/** The long routes of one bridge, and the locations of their results. Creating this turns on long calls. */
export class Results implements SharedResults {
  readonly longCalls: LongCalls;
  readonly retention: number;
  readonly count: SharedResults['count'];
  readonly routes = new Map<string, LongRoute>();
  /** The option `path`, and a slash. */
  readonly prefix: string;

  constructor(
    bridge: Caller & { registry: Registry },
    options: ResultsOptions,
    readonly hooks: ResultsHooks,
  ) {
    const core = Bridge.coreOf('results', bridge);
    if (resultsByBridge.has(core)) throw new TypeError('results: this bridge has its results already');
    const store = (options.store ?? createMemoryStore()) as Records;
    if (cluster.isWorker && !store.lasting) core.logger.warn({}, UNSHARED_STORE);
    this.prefix = `${options.path ?? DEFAULT_RESULTS_PATH}/`;
    this.count = measureResults(core, store, bridge.registry);
    this.longCalls = new LongCalls(core, store, hooks.ownsStore ?? !options.store);
    this.retention = options.retention ?? 86_400_000;
    resultsByBridge.set(core, this);
  }

  locationOf(id: string, request: HttpRequest): string {
    return `${forwardedPrefixOf(request)}${this.hooks.mountOf?.(request) ?? ''}${this.prefix}${id}`;
  }

  /** The id of the result that a request is for, or `undefined` if it is for something else. */
  idOf(method: string, url: string, mount = ''): string | undefined {
    const start = mount + this.prefix;
    const id = url.startsWith(start) ? pathOf(url).slice(start.length) : '';
    return ID.test(id) && METHODS.includes(method) ? id : undefined;
  }

  serve(id: string, request: HttpRequest): Promise<MaybeResponse> {
    return servePoll(this.longCalls, this.routes, id, request);
  }
}

/** Returns `undefined` for a route that has neither `async` nor `idempotency`. */
export function longRouteOf(endpoint: Endpoint): LongRoute | undefined {
  const { async, idempotency, name: given } = endpoint.options;
  if (!async && !idempotency) return undefined;
  const results = resultsByBridge.get(endpoint.core);
  const { adapter = 'express' } = endpoint.hooks;
  const option = `rpc: option "${async ? 'async' : 'idempotency'}"`;
  const needs = `${option} needs results(bridge) from stashbridge/${adapter}`;
  if (!results && adapter === 'express') throw new TypeError(`${option} needs app.use(results(bridge)) before it`);
  if (!results) throw new TypeError(`${needs} to be called before it`);
  // A poll runs its route's `subject`, `respond` and error handling, which understand only their own framework's request.
  const { adapter: owner = adapter } = results.hooks;
  if (owner !== adapter) {
    throw new TypeError(
      `${needs}, but this bridge has it from stashbridge/${owner}; give each framework its own bridge`,
    );
  }
  const { timeout } = endpoint;
  if (typeof async === 'object' && (async?.after ?? 0) >= timeout) {
    throw new TypeError(`rpc: option "async" must have an "after" below the timeout of ${timeout} ms`);
  }
  let name = given ?? endpoint.route.label;
  // A dev server makes a route again on each reload. That looks like a second route of the name, so it gets a new name.
  if (endpoint.hooks.reloads && results.routes.has(name)) name += ` ${uuid()}`;
  if (results.routes.has(name)) {
    throw new TypeError(
      `rpc: option "name" must tell this long route from the other one called ${JSON.stringify(name)}`,
    );
  }
  const route = new LongRoute(results, endpoint, name);
  results.routes.set(name, route);
  return route;
}
