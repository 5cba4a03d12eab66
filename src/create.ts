import { Registry } from 'prom-client';
import { checkOptions, isRecord, rule } from './base/options.js';
import { Bridge as PlainBridge } from './bridge/bridge.js';
import { type CallerOptions, callerRules } from './bridge/options.js';
import type { Caller } from './bridge/types.js';
import { measureBridge } from './telemetry/bridge-metrics.js';
import { traceCalls, traceRequests } from './telemetry/tracing.js';
import { measureWorker } from './telemetry/worker-metrics.js';
import { type ConnectionOptions, connectionRules } from './transport/settings.js';
import type { Answerer } from './worker/types.js';
import { Worker as PlainWorker } from './worker/worker.js';

interface Measured {
  /** The prom-client registry that holds the metrics: a private one, unless one was given. */
  readonly registry: Registry;
}

export interface BridgeOptions extends CallerOptions, Partial<Measured> {}
export interface WorkerOptions extends ConnectionOptions, Partial<Measured> {}
export interface Bridge extends Caller, Measured {}
export interface Worker extends Answerer, Measured {}

const registryRule = rule(
  'a prom-client Registry',
  (value) => isRecord(value) && typeof value.registerMetric === 'function',
);

/**
 * Makes calls. It starts connecting at once, and a call made meanwhile waits within its deadline.
 *
 * @example
 * const bridge = createBridge({ url: 'amqp://localhost' });
 * const user = await bridge.call('users.get', { id: 7 });
 * await bridge.close();
 */
export function createBridge(options: BridgeOptions = {}): Bridge {
  checkOptions('createBridge', options, { ...callerRules, registry: registryRule });
  const registry = options.registry ?? new Registry();
  const bridge = new PlainBridge(options);
  measureBridge(bridge, registry);
  traceCalls(PlainBridge.coreOf('createBridge', bridge).dispatcher);
  return Object.assign(bridge, { registry });
}

/**
 * Answers calls. It connects on `start()`.
 *
 * @example
 * const worker = createWorker({ url: 'amqp://localhost' });
 * worker.handle('users.get', ({ id }) => ({ id, name: 'Ada' }));
 * await worker.start();
 */
export function createWorker(options: WorkerOptions = {}): Worker {
  checkOptions('createWorker', options, { ...connectionRules, registry: registryRule });
  const registry = options.registry ?? new Registry();
  const worker = new PlainWorker(options);
  measureWorker(worker, registry);
  traceRequests(PlainWorker.coreOf(worker));
  return Object.assign(worker, { registry });
}
