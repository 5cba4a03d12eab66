import type { Registry } from 'prom-client';
import { shared } from '../base/copies.js';

/** The label value for every target after the first `MAX_LABELS`. */
const OTHER = '(other)';
const MAX_LABELS = 200;

export const DURATION_BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

/** Keeps the first `MAX_LABELS` names and maps later names to `OTHER`, so that label cardinality is bounded. */
export function boundedLabels(): (name: string) => string {
  const known = new Set<string>();
  return (name) => {
    if (known.has(name)) return name;
    if (known.size >= MAX_LABELS) return OTHER;
    known.add(name);
    return name;
  };
}

/**
 * Creates one set of metrics per registry, shared by all bridges or workers in any copy of the package. If the metric
 * named `probe` is missing, the registry has been cleared, and the set is created again.
 */
export function perRegistry<Metrics>(
  probe: string,
  create: (registry: Registry) => Metrics,
): (registry: Registry) => Metrics {
  const made = shared(probe, new WeakMap<Registry, Metrics>());
  return (registry) => {
    const metrics = (registry.getSingleMetric(probe) && made.get(registry)) || create(registry);
    made.set(registry, metrics);
    return metrics;
  };
}

export function sum<Item>(items: Iterable<Item>, amount: (item: Item) => number): number {
  let total = 0;
  for (const item of items) total += amount(item);
  return total;
}

/** Returns 1 if there is at least one bridge or worker and all of them are connected, and 0 otherwise. */
export function allConnected(sources: Set<{ health(): { connected: boolean } }>): number {
  return Number(sources.size > 0 && [...sources].every((source) => source.health().connected));
}
