import type { Registry } from 'prom-client';
import { shared } from '../base/copies.js';

/** The label that stands for every target past the limit. */
const OTHER = '(other)';
const MAX_LABELS = 200;

export const DURATION_BUCKETS = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60];

/** Passes the first names that it meets and folds the rest into one, so that callers cannot invent series. */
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
 * One set of metrics per registry, shared by all who report to it, in any copy of the package. The set is made again if
 * the registry was cleared.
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

/** 1 when there are sources and every one is connected. */
export function allConnected(sources: Set<{ health(): { connected: boolean } }>): number {
  return Number(sources.size > 0 && [...sources].every((source) => source.health().connected));
}
