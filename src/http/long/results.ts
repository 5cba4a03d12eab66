import type { NextFunction, Request, RequestHandler, Response } from 'express';
import type { Registry } from 'prom-client';
import { checkOptions, duration, isRecord, type Rules, rule } from '../../base/options.js';
import { within } from '../../base/time.js';
import { Bridge } from '../../bridge/bridge.js';
import type { BridgeCore } from '../../bridge/core.js';
import type { Caller } from '../../bridge/types.js';
import { LongCalls } from '../../results/long-calls.js';
import type { Records, ResultRecord, ResultStore } from '../../results/store.js';
import { createMemoryStore } from '../../results/stores/memory.js';
import { measureResults } from '../../telemetry/result-metrics.js';
import { BridgeError, Failure, ReplyError } from '../../wire/errors.js';
import { addVary } from '../allowed-headers.js';
import { type Endpoint, pathOf } from '../endpoint.js';
import { closeWithConnection } from '../pipelining.js';
import { preferencesOf } from '../request/preferences.js';
import { isOver, sendError, sendProblem } from '../response/problem.js';
import { LongRoute, type Results } from './long-route.js';

export interface ResultsOptions {
  /** Default: a memory store, which closes with the bridge. */
  store?: ResultStore;
  /** Where results are found, below the router that has this middleware. Default `'/results'`. */
  path?: string;
  /** Milliseconds that an outcome and its key are kept. Default: a day. */
  retention?: number;
}

export const DEFAULT_RESULTS_PATH = '/results';
const MAX_WAIT = 60_000;
const ID = /^[0-9a-f-]{36}$/;

export const resultsRules: Rules<ResultsOptions> = {
  store: rule('a store from createRedisStore or createMemoryStore', (store) => isRecord(store) && 'onChange' in store),
  path: rule('a path such as /results', (path) => typeof path === 'string' && /^(\/[\w.~-]+)+$/.test(path)),
  retention: duration,
};

const resultsByBridge = new WeakMap<BridgeCore, Results>();

/**
 * Turns on long calls for a bridge, and returns the middleware that answers `GET` and `DELETE` on their locations.
 *
 * @example
 * app.use(results(bridge));
 * app.post('/reports', rpc(bridge, 'reports.build', { timeout: 600_000, async: true, idempotency: true }));
 */
export function results(bridge: Caller & { registry: Registry }, options: ResultsOptions = {}): RequestHandler {
  checkOptions('results', options, resultsRules);
  return serveResults(bridge, options, !options.store);
}

/** With `ownsStore`, the store closes with the bridge. */
export function serveResults(
  bridge: Caller & { registry: Registry },
  options: ResultsOptions,
  ownsStore: boolean,
): RequestHandler {
  const core = Bridge.coreOf('results', bridge);
  if (resultsByBridge.has(core)) throw new TypeError('results: this bridge has its results already');
  const store = (options.store ?? createMemoryStore()) as Records;
  const prefix = `${options.path ?? DEFAULT_RESULTS_PATH}/`;
  /** For requests that have passed this middleware in a router whose prefix `path` leaves out. */
  const mounts = new WeakMap<Request, string>();
  const shared: Results = {
    longCalls: new LongCalls(core, store, ownsStore),
    locationOf: (id, req) => `${mounts.get(req) ?? ''}${prefix}${id}`,
    retention: options.retention ?? 86_400_000,
    routes: new Map(),
    count: measureResults(core, store, bridge.registry),
  };
  resultsByBridge.set(core, shared);

  return function stashbridgeResults(req, res, next): void {
    const { baseUrl, originalUrl } = req;
    const mount = baseUrl && !prefix.startsWith(`${baseUrl}/`) ? baseUrl : '';
    if (mount) mounts.set(req, mount);
    const id = originalUrl.startsWith(mount + prefix) ? pathOf(originalUrl).slice(mount.length + prefix.length) : '';
    if (ID.test(id) && ['GET', 'HEAD', 'DELETE'].includes(req.method)) void serveResult(shared, id, req, res, next);
    else next();
  };
}

/** `undefined` for a route that makes no long calls. */
export function longRouteOf(endpoint: Endpoint): LongRoute | undefined {
  const { async, idempotency, name: given } = endpoint.options;
  if (!async && !idempotency) return undefined;
  const shared = resultsByBridge.get(endpoint.core);
  if (!shared)
    throw new TypeError(`rpc: option "${async ? 'async' : 'idempotency'}" needs app.use(results(bridge)) before it`);
  const { timeout } = endpoint;
  if (typeof async === 'object' && (async?.after ?? 0) >= timeout) {
    throw new TypeError(`rpc: option "async" must have an "after" below the timeout of ${timeout} ms`);
  }
  const name = given ?? endpoint.route.label;
  if (shared.routes.has(name)) {
    throw new TypeError(
      `rpc: option "name" must tell this long route from the other one called ${JSON.stringify(name)}`,
    );
  }
  const route = new LongRoute(shared, endpoint, name);
  shared.routes.set(name, route);
  return route;
}

/** Never rejects, because Express 4 would not notice. */
async function serveResult(
  { longCalls, routes }: Results,
  id: string,
  req: Request,
  res: Response,
  next: NextFunction,
): Promise<void> {
  let route: LongRoute | undefined;
  closeWithConnection(req, res);
  try {
    await longCalls.checkStore(MAX_WAIT);
    let record = await longCalls.read(id);
    route = record && routes.get(record.route);
    // Someone else's result looks exactly like none.
    if (!record || !route?.isOwner(req, record)) return sendUnknown(res);
    if (req.method === 'DELETE') return await cancel(longCalls, route, record, res);

    addVary(res, [...route.endpoint.vary, 'Prefer']);
    if (isRunning(record)) record = await awaitOutcome(longCalls, record, preferencesOf(req).wait ?? 0, res);
    if (!record) return sendUnknown(res);
    if (isRunning(record)) return route.sendPending(record, req, res);
    route.count('served');
    await route.sendOutcome(record, false, req, res);
  } catch (error) {
    if (!(error instanceof Failure)) return route ? route.endpoint.fail(error, res, next) : next(error);
    // The store failed. That says nothing about the work, least of all that it was not delivered.
    sendError(res, new BridgeError(error.code, error.message, { ...error.details, delivered: 'maybe' }));
  }
}

const isRunning = (record: ResultRecord): boolean => !record.outcome && Date.now() < record.deadline;

export function sendUnknown(res: Response): void {
  sendProblem(res, { status: 404, code: 'NOT_FOUND', detail: 'There is no such result, or it has expired.' });
}

async function cancel(longCalls: LongCalls, route: LongRoute, record: ResultRecord, res: Response): Promise<void> {
  if (isRunning(record) && (await longCalls.cancel(record, route.endpoint.route))) route.count('cancelled');
  else if (record.outcome?.kind !== 'cancelled') {
    throw new ReplyError('The call has ended already.', { status: 409, code: 'ALREADY_ENDED' });
  }
  if (res.headersSent) return;
  res.statusCode = 204;
  res.end();
}

async function awaitOutcome(
  longCalls: LongCalls,
  record: ResultRecord,
  wait: number,
  res: Response,
): Promise<ResultRecord | undefined> {
  if (wait === 0 || isOver(res)) return record;
  let stop: (() => void) | undefined;
  let completed: ResultRecord | undefined;
  const changed = new Promise((resolve) => {
    stop = longCalls.watchers.add(record.id, (found) => {
      completed = found;
      resolve(undefined);
    });
    res.on('close', resolve);
  });
  void longCalls.watchers.look(record.id);
  await within(Math.min(wait, MAX_WAIT, record.deadline - Date.now() + 5), changed);
  stop?.();
  await longCalls.checkStore(0);
  return completed ?? longCalls.read(record.id);
}
