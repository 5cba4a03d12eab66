import { collectDefaultMetrics, type Metric, Registry } from 'prom-client';

/** These gauges end in `_total`, which `promtool` allows only for counters. Each is just the sum of another metric. */
const MISNAMED = /^nodejs_active_\w+_total$/;

/** prom-client's monitors cannot be stopped, so a process starts them only once. */
let source: Registry | undefined;

/** Adds CPU, memory, garbage collection and event loop delay, under prom-client's usual names. */
export function measureProcess(registry: Registry): void {
  if (!source) {
    source = new Registry();
    collectDefaultMetrics({ register: source });
  }
  for (const { name } of source.getMetricsAsArray()) {
    if (!MISNAMED.test(name) && !registry.getSingleMetric(name))
      registry.registerMetric(source.getSingleMetric(name) as Metric);
  }
}
