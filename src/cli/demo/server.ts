import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { messageOf } from '../../base/log.js';
import { createBridge } from '../../create.js';
import type { Config, RouteConfig } from '../../gateway/config/load.js';
import { PROBE_PATHS } from '../../gateway/config/paths.js';
import type { Address } from '../../gateway/config/values.js';
import { withDescription } from '../../gateway/description/mounts.js';
import { liveSchemas } from '../../gateway/description/route-schemas.js';
import { Listener } from '../../gateway/server/listener.js';
import { get, route } from '../../gateway/server/router.js';
import { mountOf, resultMounts } from '../../gateway/server/routes.js';
import { serveHealth, serveMetrics } from '../../http/probes.js';
import { HttpResponse } from '../../http/response/response.js';
import { createMemoryStore } from '../../results/stores/memory.js';
import { measureHttp } from '../../telemetry/http-metrics.js';
import { measureProcess } from '../../telemetry/process-metrics.js';
import { servePage } from './page.js';

interface ServerOptions {
  url: string;
  listen: Address;
  routes: RouteConfig[];
  log: Logger;
  registry: Registry;
}

/** Serves the routes as the gateway does, with the tour's page at `/` and the bridge's health at `/health`. */
export async function startServer(options: ServerOptions): Promise<{ url: string; close(): Promise<void> }> {
  const { url, listen, routes, log, registry } = options;
  const config: Config = { url: [url], routes, info: { title: 'stashbridge demo' } };
  const bridge = createBridge({ url, registry, logger: log, breaker: { volumeThreshold: 5, resetTimeout: 5000 } });
  bridge.on('breaker', (change) => log.warn(change, 'breaker'));
  measureProcess(registry);

  const schemas = liveSchemas(routes, bridge);
  const calls = [
    ...resultMounts(config, bridge, createMemoryStore(), undefined),
    ...routes.map((each) => mountOf(each, config, bridge, schemas, undefined)),
  ];
  const serve = route([
    get('/', servePage),
    get('/health', serveHealth(bridge)),
    get('/healthz', () => new HttpResponse().json(200, { alive: true })),
    get('/readyz', serveHealth(bridge)),
    get('/metrics', serveMetrics(bridge)),
    ...withDescription(calls, config, schemas),
  ]);
  const listener = new Listener(serve, { log, quietPaths: [...PROBE_PATHS, '/health'], count: measureHttp(registry) });

  async function close(): Promise<void> {
    await bridge.close({ grace: 2000 });
    await listener.close();
  }

  try {
    await bridge.ready();
    const base = await listener.listen(listen).catch((cause: unknown) => {
      throw new Error(`cannot listen: ${messageOf(cause)}. Set PORT or --listen to a free port.`, { cause });
    });
    return { url: base, close };
  } catch (error) {
    await close();
    throw error;
  }
}
