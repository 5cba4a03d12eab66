import { messageOf } from '../../base/log.js';
import { within } from '../../base/time.js';
import { Bridge } from '../../bridge/bridge.js';
import type { Bridge as PublicBridge } from '../../create.js';
import type { DiscoveredHandler } from '../../wire/discovery.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { type Route, toRoute } from '../../wire/route.js';
import type { RouteConfig } from '../config/load.js';
import { withPlainReferences } from './subschemas.js';
import { readWorkerSchema } from './worker-schema.js';

/** How long workers have to answer. */
const DISCOVERY_TIMEOUT = 300;
/** How long their answers are used before they are asked again. */
const FRESH_FOR = 2000;

/** What one route takes and gives. The references in both are plain. */
export interface RouteSchemas {
  request?: JsonSchema;
  reply?: JsonSchema;
}

/** Whether a handler bound to `binding` gets the calls to `route`. On an exchange, a binding may have wildcards. */
function serves(binding: Route, route: Route): boolean {
  if (!route.exchange || binding.exchange !== route.exchange) return binding.key === route.key;
  const words = route.routingKey.split('.');
  // These are the numbers of words that the binding's parts so far can have matched, in rising order.
  let counts = [0];
  for (const part of binding.routingKey.split('.')) {
    const [least = Number.POSITIVE_INFINITY] = counts;
    if (part === '#') counts = [...words.keys(), words.length].filter((count) => count >= least);
    else counts = counts.filter((count) => part === '*' || part === words[count]).map((count) => count + 1);
  }
  return counts.includes(words.length);
}

/**
 * Gives the schemas of each route, in the order of `routes`: its own, else those of a live worker. Callers share one
 * discovery, and get the same list until it is stale, so that no number of clients can flood the workers.
 */
export function liveSchemas(routes: RouteConfig[], bridge: PublicBridge): () => Promise<RouteSchemas[]> {
  const { logger } = Bridge.coreOf('gateway', bridge);
  const own = routes.map(({ schema, replySchema }) => ({
    request: schema && withPlainReferences(schema.source),
    reply: replySchema && withPlainReferences(replySchema),
  }));
  if (routes.every((route) => route.schema && (route.replySchema || route.oneWay))) return async () => own;

  let known: RouteSchemas[] = own;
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
        if (!warned.has(message)) logger.warn({ error: messageOf(error) }, message);
        warned.add(message);
      }
    }
    // Workers differ during a deployment. The majority wins, and a tie does not depend on who answered first.
    const ranked = [...offered].sort(([a, first], [b, second]) => second.workers - first.workers || (a < b ? -1 : 1));
    return ranked[0]?.[1].schema;
  }

  async function discover(): Promise<void> {
    const workers = await bridge.discover({ timeout: DISCOVERY_TIMEOUT });
    const live = workers
      .flatMap((worker) => worker.handlers)
      .map((each) => ({ ...each, binding: toRoute(each.target) }));
    known = routes.map((route, index) => {
      const target = toRoute(route.target);
      const handlers = live.filter(({ binding }) => serves(binding, target));
      return {
        request: own[index]?.request ?? choose(handlers, 'request', route),
        reply: route.oneWay ? undefined : (own[index]?.reply ?? choose(handlers, 'reply', route)),
      };
    });
  }

  async function refresh(): Promise<RouteSchemas[]> {
    staleAt = Number.POSITIVE_INFINITY;
    // If the workers cannot be asked, what they said last stays in use.
    await within(2 * DISCOVERY_TIMEOUT, discover());
    staleAt = performance.now() + FRESH_FOR;
    return known;
  }

  return () => {
    if (!current || performance.now() >= staleAt) current = refresh();
    return current;
  };
}
