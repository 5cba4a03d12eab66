import { Counter, Gauge, type Registry } from 'prom-client';
import type { BridgeCore } from '../bridge/core.js';
import { perRegistry } from './series.js';

export type LongCallEvent = 'accepted' | 'served' | 'cancelled' | 'replayed' | 'conflict' | 'mismatch' | 'refused';

interface StoreState {
  up: boolean;
  /** Whether the store is reachable but refuses new records. */
  readOnly?: boolean;
}

const metricsIn = perRegistry('stashbridge_long_calls_total', (registry) => {
  const registers = [registry];
  const stores = new Map<BridgeCore, StoreState>();
  new Gauge({
    name: 'stashbridge_store_up',
    help: '1 while the result store can be reached and written to.',
    aggregator: 'min',
    registers,
    collect(): void {
      this.set(Number(stores.size > 0 && [...stores.values()].every((store) => store.up && !store.readOnly)));
    },
  });
  const events = new Counter({
    name: 'stashbridge_long_calls_total',
    help: 'What happened on async and idempotent routes: accepted, served, cancelled, replayed, conflict, mismatch or refused.',
    labelNames: ['target', 'event'],
    registers,
  });
  return { stores, events };
});

/** Returns the function that counts an event. Targets come from configured routes, so the `target` label is bounded. */
export function measureResults(
  core: BridgeCore,
  store: StoreState,
  registry: Registry,
): (target: string, event: LongCallEvent) => void {
  const { stores, events } = metricsIn(registry);
  stores.set(core, store);
  core.on('closed', () => stores.delete(core));
  return (target, event) => events.inc({ target, event });
}
