import type { AnyRegistry } from '../telemetry/registry.js';
import { HttpResponse } from './response/response.js';

export function serveMetrics(source: { registry: AnyRegistry }): () => Promise<HttpResponse> {
  if (!source?.registry) throw new TypeError('metrics: the argument must be a bridge or a worker');
  const { registry } = source;
  return async () => {
    const response = new HttpResponse();
    response.body = await registry.metrics();
    return response.setHeader('content-type', registry.contentType);
  };
}

export function serveHealth(source: { health(): { ready: boolean } }): () => HttpResponse {
  if (typeof source?.health !== 'function') throw new TypeError('health: the argument must be a bridge or a worker');
  return () => {
    const snapshot = source.health();
    return new HttpResponse().setHeader('cache-control', 'no-store').json(snapshot.ready ? 200 : 503, snapshot);
  };
}
