import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Registry } from 'prom-client';
import { pickOptions } from '../base/options.js';
import { within } from '../base/time.js';
import { type CallerOptions, callerRules } from '../bridge/options.js';
import { type Bridge, createBridge } from '../create.js';
import { serveHealth, serveMetrics } from '../http/probes.js';
import { errorResponse } from '../http/response/problem.js';
import { HttpResponse } from '../http/response/response.js';
import type { ResultStore } from '../results/store.js';
import { createMemoryStore } from '../results/stores/memory.js';
import { createRedisStore } from '../results/stores/redis.js';
import { measureHttp } from '../telemetry/http-metrics.js';
import { measureProcess } from '../telemetry/process-metrics.js';
import { BridgeError } from '../wire/errors.js';
import { type Config, loginOf, longRoutesOf, timeoutOf } from './config/load.js';
import { PROBE_PATHS } from './config/paths.js';
import { withDescription } from './description/mounts.js';
import { liveSchemas } from './description/route-schemas.js';
import { loadClientSteps, loadRateLimits } from './server/clients/load.js';
import { DEFAULT_REQUEST_TIMEOUT, Listener } from './server/listener.js';
import { get, type Mount, route } from './server/router.js';
import { mountOf, resultMounts } from './server/routes.js';
import { inOrder, type Step } from './server/steps.js';

export interface Gateway {
  url: string;
  adminUrl: string;
  /** Resolves once the broker is connected. */
  ready(): Promise<void>;
  /** Makes /readyz fail, answers the requests already accepted, and stops. */
  close(): Promise<void>;
}

function openStore({ store = 'memory', results }: Config, logger: Logger): ResultStore {
  const { prefix, tls, maxRecords, maxBytes } = results ?? {};
  return store === 'memory'
    ? createMemoryStore({ maxRecords, maxBytes })
    : createRedisStore({ url: store, prefix, tls, logger });
}

/** Listens without waiting for the broker; /readyz reports that connection. `pages` are matched before the routes. */
export async function startGateway(
  config: Config,
  log: Logger,
  registry?: Registry,
  pages?: (bridge: Bridge) => Mount[],
): Promise<Gateway> {
  const { listen, admin, routes, clients, shutdown, https } = config;
  const options = pickOptions<CallerOptions>(config, callerRules);
  const clientSteps = await loadClientSteps(config);
  const bridge = createBridge({ ...options, ...loginOf(config), registry, logger: log });
  bridge.on('connect', ({ url }) => log.info({ url }, 'connected'));
  measureProcess(bridge.registry);

  const limits = await loadRateLimits(config, log);
  const store = longRoutesOf(config).routes.length > 0 ? openStore(config, log) : undefined;
  let isStopping = false;
  const draining = new AbortController();
  const readiness = { health: () => (isStopping ? { ready: false, reason: 'shutting down' } : bridge.health()) };
  const probes = [
    get('/healthz', () => new HttpResponse().json(200, { alive: true })),
    get('/readyz', serveHealth(readiness)),
    get('/metrics', serveMetrics(bridge)),
  ];
  const limit = limits?.general;
  const schemas = liveSchemas(routes, bridge);
  const mounts = [
    ...(store ? resultMounts(config, bridge, store, limit) : []),
    ...routes.map((each) => mountOf(each, config, bridge, schemas, limits?.of(each))),
  ];
  // The general rate limit also covers /openapi.json and the docs, but never the health and metrics probes.
  const described = withDescription(mounts, config, schemas).map((mount) =>
    limit && !mounts.includes(mount) ? { ...mount, steps: [limit, ...mount.steps] } : mount,
  );
  const serveRoutes = route([...(admin ? [] : probes), ...(pages?.(bridge) ?? []), ...described], limit);
  // The port stays open while draining, so that probes are answered and clients get a 503 that is safe to retry.
  const refuseWhileDraining: Step = (request) => {
    request.draining = draining.signal;
    if (!isStopping) return undefined;
    request.res.setHeader('connection', 'close');
    const refuses = draining.signal.aborted && !PROBE_PATHS.includes(request.url);
    return refuses ? errorResponse(new BridgeError('CLOSED', '')) : undefined;
  };
  // Add here any step that every request needs. CORS runs before any refusal, so that a browser can read the error.
  const serve = inOrder([...clientSteps, refuseWhileDraining, serveRoutes]);
  const main = new Listener(serve, {
    clients,
    https,
    log,
    quietPaths: admin ? [] : PROBE_PATHS,
    count: measureHttp(bridge.registry),
  });
  const side = admin && new Listener(route(probes), { clients, log, quietPaths: PROBE_PATHS });

  async function stop(): Promise<void> {
    await bridge.close({ grace: 0 });
    await Promise.all([main.close(), side?.close()]);
    limits?.close();
  }

  async function close(): Promise<void> {
    const slowest = Math.max(...routes.map((each) => timeoutOf(each, config)));
    isStopping = true;
    await sleep(shutdown?.delay ?? 0);
    draining.abort(shutdown?.grace !== undefined);
    await within(shutdown?.grace ?? slowest + (clients?.requestTimeout ?? DEFAULT_REQUEST_TIMEOUT), main.idle());
    await stop();
  }

  try {
    const url = await main.listen(listen ?? { host: '127.0.0.1', port: 3000 });
    return { url, adminUrl: side && admin ? await side.listen(admin) : url, ready: () => bridge.ready(), close };
  } catch (error) {
    await stop();
    throw error;
  }
}
