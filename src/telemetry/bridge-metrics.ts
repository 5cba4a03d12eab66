import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { Bridge } from '../bridge/bridge.js';
import { allConnected, boundedLabels, DURATION_BUCKETS, perRegistry, sum } from './series.js';

const BREAKER_VALUES = { closed: 0, 'half-open': 0.5, open: 1 };

const metricsIn = perRegistry('stashbridge_calls_total', (registry) => {
  const registers = [registry];
  const bridges = new Set<Bridge>();
  const label = boundedLabels();

  new Gauge({
    name: 'stashbridge_pending_calls',
    help: 'Calls that have not ended yet.',
    aggregator: 'sum',
    registers,
    collect(): void {
      this.set(sum(bridges, (bridge) => bridge.stats().pending));
    },
  });
  new Gauge({
    name: 'stashbridge_connected',
    help: '1 while the bridge is connected to the broker.',
    aggregator: 'min',
    registers,
    collect(): void {
      this.set(allConnected(bridges));
    },
  });
  new Gauge({
    name: 'stashbridge_blocked',
    help: '1 while the broker has blocked the connection, as during a memory or disk alarm.',
    aggregator: 'max',
    registers,
    collect(): void {
      this.set(Number([...bridges].some((bridge) => Bridge.coreOf('metrics', bridge).link.blocked !== undefined)));
    },
  });
  new Gauge({
    name: 'stashbridge_breaker_state',
    help: 'The circuit breaker of each target: 0 closed, 0.5 half-open, 1 open.',
    aggregator: 'max',
    labelNames: ['target'],
    registers,
    collect(): void {
      const worst = new Map<string, number>();
      for (const bridge of bridges) {
        for (const [name, state] of Bridge.coreOf('metrics', bridge).breakers?.states() ?? []) {
          worst.set(label(name), Math.max(worst.get(label(name)) ?? 0, BREAKER_VALUES[state]));
        }
      }
      this.reset();
      for (const [target, value] of worst) this.set({ target }, value);
    },
  });
  new Gauge({
    name: 'stashbridge_load_limit',
    help: 'How many calls may wait for a target, as load shedding has learned. It is maxPending while the workers keep up.',
    aggregator: 'sum',
    labelNames: ['target'],
    registers,
    collect(): void {
      this.reset();
      for (const bridge of bridges) {
        const { loadShedding, settings } = Bridge.coreOf('metrics', bridge);
        const fixed = Math.min(settings.maxPending, settings.maxPendingPerTarget, Number.MAX_SAFE_INTEGER);
        for (const [name, limit] of loadShedding?.limits() ?? [])
          this.inc({ target: label(name) }, Math.min(limit, fixed));
      }
    },
  });

  return {
    bridges,
    label,
    calls: new Counter({
      name: 'stashbridge_calls_total',
      help: 'Calls that have ended, by outcome: ok, or the error code in lower case.',
      labelNames: ['target', 'outcome'],
      registers,
    }),
    timeouts: new Counter({
      name: 'stashbridge_timeouts_total',
      help: 'Calls that have timed out, by reason: no_workers, backlog, slow_handler, broker or unknown.',
      labelNames: ['target', 'reason'],
      registers,
    }),
    durations: new Histogram({
      name: 'stashbridge_call_duration_seconds',
      help: 'Time from the start of a call to its end, whatever the outcome.',
      labelNames: ['target'],
      buckets: DURATION_BUCKETS,
      registers,
    }),
    lateReplies: new Counter({
      name: 'stashbridge_late_replies_total',
      help: 'Late, duplicate and unknown replies that were dropped.',
      registers,
    }),
    reconnects: new Counter({
      name: 'stashbridge_reconnects_total',
      help: 'Times the bridge got its connection back.',
      registers,
    }),
  };
});

/** Registers the metrics before it calls `create`, so that a registry that refuses them leaves no connection open. */
export function measuredBridge(registry: Registry, create: () => Bridge): Bridge {
  const { bridges, label, calls, timeouts, durations, lateReplies, reconnects } = metricsIn(registry);
  const bridge = create();
  bridges.add(bridge);
  Bridge.coreOf('metrics', bridge).on('closed', () => bridges.delete(bridge));
  return bridge
    .on('call', ({ target: name, outcome, duration, error }) => {
      const target = label(name);
      calls.inc({ target, outcome });
      if (outcome === 'timeout') timeouts.inc({ target, reason: error?.reason ?? 'unknown' });
      durations.observe({ target }, duration / 1000);
    })
    .on('lateReply', () => lateReplies.inc())
    .on('connect', ({ reconnect }) => reconnect && reconnects.inc());
}
