import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Registry } from 'prom-client';
import { sendJson, setHeaders } from './response/problem.js';

type Endpoint = (req: IncomingMessage, res: ServerResponse, next: (error?: unknown) => void) => void;

/**
 * Serves the Prometheus metrics of a bridge or a worker.
 *
 * @example
 * app.get('/metrics', metrics(bridge));
 */
export function metrics(source: { registry: Registry }): Endpoint {
  if (!source?.registry) throw new TypeError('metrics: the argument must be a bridge or a worker');
  const { registry } = source;
  return function stashbridgeMetrics(_req, res, next): void {
    registry
      .metrics()
      .then((text) => res.headersSent || res.setHeader('content-type', registry.contentType).end(text))
      .catch(next);
  };
}

/**
 * Answers 200 while a bridge or a worker is ready and 503 while it is not, with its `health()` as JSON.
 *
 * @example
 * app.get('/health', health(bridge));
 */
export function health(source: { health(): { ready: boolean } }): Endpoint {
  if (typeof source?.health !== 'function') throw new TypeError('health: the argument must be a bridge or a worker');
  return function stashbridgeHealth(_req, res): void {
    const snapshot = source.health();
    setHeaders(res, { 'cache-control': 'no-store' });
    sendJson(res, snapshot.ready ? 200 : 503, snapshot);
  };
}
