import { messageOf } from '../../base/log.js';
import { within } from '../../base/time.js';
import { Bridge } from '../../bridge/bridge.js';
import { discoverWorkers } from '../../bridge/discovery/discovery.js';
import type { Bridge as PublicBridge } from '../../create.js';
import type { DiscoveredHandler, DiscoveredWorker } from '../../wire/discovery.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { type Route, toRoute } from '../../wire/route.js';
import { withPlainReferences } from '../../wire/subschemas.js';
import { matchesTopic } from '../../wire/target.js';
import type { RouteConfig } from '../config/load.js';
import { readWorkerSchema } from './worker-schema.js';

/** How many milliseconds workers have to answer a discovery request. */
const DISCOVERY_TIMEOUT = 300;
/** How many milliseconds the discovered schemas are cached before the workers are asked again. */
const FRESH_FOR = 2000;

/** One route's request and reply schemas. Both have been through `withPlainReferences`. */
export interface RouteSchemas {
  request?: JsonSchema;
  reply?: JsonSchema;
  /** Whether the handler streams, in which case `reply` describes one item. */
  streams?: boolean;
  /** Turns text conversion off: a version 0.1 worker does not say which values its validator parses from text. */
  keepsText?: boolean;
}

/** The schemas of each route: those in the config, or else those that the route's workers last reported. */
export interface LiveSchemas {
  /** All schemas, in route order. The list is cached, so that HTTP clients cannot flood the workers with discovery. */
  current(): Promise<RouteSchemas[]>;
  /** The route's schemas as currently known, without asking the workers. */
  of(route: RouteConfig): RouteSchemas;
  /** Whether a worker of this route has ever described itself. */
  hasWorker(route: RouteConfig): boolean;
  /** Runs discovery until a worker of this route answers, for at most half of `timeout`. Never rejects. */
  findWorker(route: RouteConfig, timeout: number): Promise<void>;
}

/** Whether a handler bound to `binding` gets the calls to `route`. On an exchange, a binding may have wildcards. */
function serves(binding: Route, route: Route): boolean {
  if (!route.exchange || binding.exchange !== route.exchange) return binding.key === route.key;
  return matchesTopic(binding.routingKey, route.routingKey);
}

const handlersOf = (route: RouteConfig, workers: DiscoveredWorker[]): DiscoveredHandler[] => {
  const target = toRoute(route.target);
  return workers.flatMap((worker) => worker.handlers).filter((each) => serves(toRoute(each.target), target));
};

export function liveSchemas(routes: RouteConfig[], bridge: PublicBridge): LiveSchemas {
  const core = Bridge.coreOf('gateway', bridge);
  const own: RouteSchemas[] = routes.map(({ schema, replySchema }) => ({
    request: schema && withPlainReferences(schema.source),
    reply: replySchema && withPlainReferences(replySchema),
  }));
  const isComplete = routes.every((route) => route.schema && (route.replySchema || route.oneWay));
  const learned = new Map<RouteConfig, RouteSchemas>();
  let current: Promise<RouteSchemas[]> | undefined;
  let staleAt = 0;
  const warned = new Set<string>();

  function choose(
    handlers: DiscoveredHandler[],
    side: 'request' | 'reply',
    { method, path }: RouteConfig,
  ): JsonSchema | undefined {
    const offered = new Map<string, { schema: JsonSchema; workers: number }>();
    for (const { [side]: source } of handlers) {
      if (source === undefined) continue;
      try {
        const text = JSON.stringify(source);
        const offer = offered.get(text) ?? { schema: readWorkerSchema(source), workers: 0 };
        offer.workers++;
        offered.set(text, offer);
      } catch (error) {
        const message = `a worker's ${side} schema for ${method} ${path} is left out of /openapi.json`;
        if (!warned.has(message)) core.logger.warn({ error: messageOf(error) }, message);
        warned.add(message);
      }
    }
    // Workers' schemas differ during a rolling deploy. The most common schema wins, and a tie is broken by the schemas'
    // JSON text, so that the result does not depend on which worker answered first.
    const ranked = [...offered].sort(([a, first], [b, second]) => second.workers - first.workers || (a < b ? -1 : 1));
    return ranked[0]?.[1].schema;
  }

  /** A route keeps its schemas while it has no worker, since its requests may wait in the queue for the next one. */
  function learn(route: RouteConfig, workers: DiscoveredWorker[]): void {
    const handlers = handlersOf(route, workers);
    if (handlers.length === 0) return;
    const given = own[routes.indexOf(route)];
    const reply = route.oneWay || given?.reply ? undefined : choose(handlers, 'reply', route);
    const streams = reply && 2 * handlers.filter((each) => each.streams).length > handlers.length;
    const earlier = workers.filter(({ version }) => version === '0.1.0');
    learned.set(route, {
      request: given?.request ?? choose(handlers, 'request', route),
      reply: given?.reply ?? reply,
      streams,
      ...(handlersOf(route, earlier).length > 0 && { keepsText: true }),
    });
  }

  const of = (route: RouteConfig): RouteSchemas => learned.get(route) ?? own[routes.indexOf(route)] ?? {};

  async function refresh(): Promise<RouteSchemas[]> {
    staleAt = Number.POSITIVE_INFINITY;
    const asking = bridge.discover({ timeout: DISCOVERY_TIMEOUT }).then((workers) => {
      for (const route of routes) learn(route, workers);
    });
    // If discovery fails or hangs, the schemas that the workers last reported stay in use.
    await within(2 * DISCOVERY_TIMEOUT, asking);
    staleAt = performance.now() + FRESH_FOR;
    return routes.map(of);
  }

  return {
    of,
    hasWorker: (route) => learned.has(route),
    async current() {
      if (isComplete) return own;
      if (!current || performance.now() >= staleAt) current = refresh();
      return current;
    },
    async findWorker(route, timeout) {
      const isEnough = (worker: DiscoveredWorker): boolean => handlersOf(route, [worker]).length > 0;
      const workers = await discoverWorkers(core, Math.min(DISCOVERY_TIMEOUT, timeout / 2), isEnough).catch(() => []);
      if (!learned.has(route)) learn(route, workers);
    },
  };
}
