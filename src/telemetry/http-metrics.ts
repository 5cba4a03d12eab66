import { Counter, type Registry } from 'prom-client';

/** `route` is a configured pattern, or `undefined` for a request that matched none. */
export type CountRequest = (route: string | undefined, method: string, status: number) => void;

const NO_ROUTE = '(none)';
const METHODS = new Set(['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'HEAD', 'OPTIONS']);

/** Returns the function that counts a request. No label holds text from the client, so the series are bounded. */
export function measureHttp(registry: Registry): CountRequest {
  const requests = new Counter({
    name: 'stashbridge_http_requests_total',
    help: 'HTTP requests that have ended, by route and status. The status is 499 if the client left first.',
    labelNames: ['method', 'route', 'status'],
    registers: [registry],
  });
  return (route, method, status) =>
    requests.inc({ method: METHODS.has(method) ? method : '(other)', route: route ?? NO_ROUTE, status });
}
