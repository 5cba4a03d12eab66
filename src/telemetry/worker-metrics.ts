import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import type { QueueConsumer } from '../worker/consumer.js';
import { Worker } from '../worker/worker.js';
import { allConnected, DURATION_BUCKETS, perRegistry, sum } from './series.js';

const metricsIn = perRegistry('stashbridge_worker_requests_total', (registry) => {
  const registers = [registry];
  const workers = new Set<Worker>();

  new Gauge({
    name: 'stashbridge_worker_active_requests',
    help: 'Handlers that are running.',
    aggregator: 'sum',
    registers,
    collect(): void {
      this.set(sum(workers, (worker) => worker.stats().active));
    },
  });
  new Gauge({
    name: 'stashbridge_worker_connected',
    help: '1 while the worker is connected to the broker.',
    aggregator: 'min',
    registers,
    collect(): void {
      this.set(allConnected(workers));
    },
  });
  new Gauge({
    name: 'stashbridge_worker_blocked',
    help: '1 while the broker has blocked the connection, as during a memory or disk alarm.',
    aggregator: 'max',
    registers,
    collect(): void {
      this.set(Number([...workers].some((worker) => Worker.coreOf(worker).link.blocked !== undefined)));
    },
  });
  const sumByQueue = (name: string, help: string, count: (consumer: QueueConsumer) => number): Gauge =>
    new Gauge({
      name,
      help,
      labelNames: ['queue'],
      aggregator: 'sum',
      registers,
      collect(): void {
        this.reset();
        const consumers = [...workers].flatMap((worker) => Worker.coreOf(worker).consumers);
        for (const consumer of consumers) this.inc({ queue: consumer.queue }, count(consumer));
      },
    });
  sumByQueue(
    'stashbridge_worker_unparked_messages',
    'Failed messages that stay unacked because they cannot be parked.',
    ({ unparked }) => unparked.size,
  );
  sumByQueue(
    'stashbridge_worker_overdue_requests',
    'Handlers that are still running 30 s after their deadline or abort.',
    ({ overdue }) => overdue.count,
  );

  return {
    workers,
    requests: new Counter({
      name: 'stashbridge_worker_requests_total',
      help: 'Requests that have ended, by outcome: ok, rejected, error, expired, cancelled or closed.',
      labelNames: ['queue', 'outcome'],
      registers,
    }),
    durations: new Histogram({
      name: 'stashbridge_worker_request_duration_seconds',
      help: 'Time spent in a handler.',
      labelNames: ['queue'],
      buckets: DURATION_BUCKETS,
      registers,
    }),
    parked: new Counter({
      name: 'stashbridge_worker_parked_total',
      help: 'Requests that were parked instead of being run again.',
      labelNames: ['queue'],
      registers,
    }),
    // Parking tends to happen just after a restart, before the first scrape, so Prometheus may never see the `parked`
    // counter rise. Alerts can use this timestamp instead.
    lastParked: new Gauge({
      name: 'stashbridge_worker_last_parked_timestamp_seconds',
      help: 'When a request was last parked, in Unix time.',
      aggregator: 'max',
      labelNames: ['queue'],
      registers,
    }),
    reconnects: new Counter({
      name: 'stashbridge_worker_reconnects_total',
      help: 'Times the worker got its connection back.',
      registers,
    }),
  };
});

export function measureWorker(worker: Worker, registry: Registry): void {
  const { workers, requests, durations, parked, lastParked, reconnects } = metricsIn(registry);
  workers.add(worker);
  Worker.coreOf(worker).on('closed', () => workers.delete(worker));
  worker
    .on('request', ({ queue, outcome, duration }) => {
      requests.inc({ queue, outcome });
      if (duration > 0) durations.observe({ queue }, duration / 1000);
    })
    .on('parked', ({ queue }) => {
      parked.inc({ queue });
      lastParked.setToCurrentTime({ queue });
    })
    .on('connect', ({ reconnect }) => reconnect && reconnects.inc());
}
