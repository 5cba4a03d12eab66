import { Counter, type Registry } from 'prom-client';
import { perRegistry } from './series.js';

/** `route` is a configured pattern, or `undefined` for a request that matched none. */
export type CountRequest = (route: string | undefined, method: string, status: number) => void;

const NO_ROUTE = '(none)';
const METHODS = new Set(['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'HEAD', 'OPTIONS']);

function entryOf<Key, Value>(map: Map<string, Map<Key, Value>>, name: string): Map<Key, Value> {
  const entry = map.get(name) ?? new Map<Key, Value>();
  if (entry.size === 0) map.set(name, entry);
  return entry;
}

/** Returns the function that counts a request. No label holds a client's own text. */
export const measureHttp: (registry: Registry) => CountRequest = perRegistry(
  'stashbridge_http_requests_total',
  (registry): CountRequest => {
    // `inc` checks and joins its labels every time, so requests are tallied here until the next scrape.
    const routes = new Map<string, Map<string, Map<number, number>>>();
    new Counter({
      name: 'stashbridge_http_requests_total',
      help: 'HTTP requests that have ended, by route and status. The status is 499 if the client left first.',
      labelNames: ['method', 'route', 'status'],
      registers: [registry],
      collect(): void {
        for (const [route, methods] of routes)
          for (const [method, statuses] of methods)
            for (const [status, count] of statuses) this.inc({ method, route, status }, count);
        routes.clear();
      },
    });
    return (route, method, status) => {
      const statuses = entryOf(entryOf(routes, route ?? NO_ROUTE), METHODS.has(method) ? method : '(other)');
      statuses.set(status, (statuses.get(status) ?? 0) + 1);
    };
  },
);
