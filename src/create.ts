import { Registry } from 'prom-client';
import { checkOptions, isRecord, rule } from './base/options.js';
import { Bridge as PlainBridge } from './bridge/bridge.js';
import { type CallerOptions, callerRules } from './bridge/options.js';
import type { Caller } from './bridge/types.js';
import { convertingText } from './http/input/convert-on-worker.js';
import { measuredBridge } from './telemetry/bridge-metrics.js';
import type { AnyRegistry } from './telemetry/registry.js';
import { traceCalls, traceRequests } from './telemetry/tracing.js';
import { measureWorker } from './telemetry/worker-metrics.js';
import { type ConnectionOptions, connectionRules } from './transport/settings.js';
import type { Answerer } from './worker/types.js';
import { Worker as PlainWorker } from './worker/worker.js';

interface Measured<R = Registry> {
  /** The Prometheus registry that holds the metrics. Unless the `registry` option is given, a new registry is made. */
  readonly registry: R;
}

export interface BridgeOptions<R extends AnyRegistry = Registry> extends CallerOptions, Partial<Measured<R>> {}
export interface WorkerOptions<R extends AnyRegistry = Registry> extends ConnectionOptions, Partial<Measured<R>> {}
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
export function createBridge<R extends AnyRegistry>(options?: BridgeOptions<R | Registry>): Bridge;
// `Parameters<>` reads the last overload, so this overload uses prom-client's `Registry`. `_R` is unused, but unless
// both overloads have the same type parameter, a function typed as `typeof createBridge` gets untyped arguments.
export function createBridge<_R extends AnyRegistry>(options?: BridgeOptions): Bridge;
export function createBridge(options: BridgeOptions = {}): Bridge {
  checkOptions('createBridge', options, { ...callerRules, registry: registryRule });
  const registry = options.registry ?? new Registry();
  const bridge = measuredBridge(registry, () => new PlainBridge(options));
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
export function createWorker<R extends AnyRegistry>(options?: WorkerOptions<R | Registry>): Worker;
export function createWorker<_R extends AnyRegistry>(options?: WorkerOptions): Worker;
export function createWorker(options: WorkerOptions = {}): Worker {
  checkOptions('createWorker', options, { ...connectionRules, registry: registryRule });
  const registry = options.registry ?? new Registry();
  const worker = unmeasuredWorker(options);
  measureWorker(worker, registry);
  return Object.assign(worker, { registry });
}

/** A worker with everything but its metrics, which the Nest module adds later. */
export function unmeasuredWorker(options: ConnectionOptions): PlainWorker {
  const worker = new PlainWorker(options, convertingText);
  traceRequests(PlainWorker.coreOf(worker));
  return worker;
}
