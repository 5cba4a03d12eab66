import { Registry } from 'prom-client';
import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { bridgeOn, failure, never, pair } from '../../support/fixtures.js';

const withStatus = (status) => (status ? reply('x', { status }) : never());

test('invented targets make a bounded number of series', async () => {
  const bridge = bridgeOn('memory://');
  for (let n = 0; n < 1500; n++) await failure(bridge.call(`invented "${n}"`));
  const { values } = await bridge.registry.getSingleMetric('stashbridge_calls_total').get();
  expect(values).toHaveLength(201);
  expect(values.at(-1)).toEqual({ labels: { target: '(other)', outcome: 'no_route' }, value: 1300 });
  expect((await bridge.registry.getSingleMetric('stashbridge_breaker_state').get()).values.length).toBeLessThanOrEqual(
    201,
  );
});

test('bridges and workers can share a registry', async () => {
  const registry = new Registry();
  const { bridge, queue } = await pair('memory://', withStatus, { bridge: { registry }, worker: { registry } });
  const second = bridgeOn('memory://', { registry });
  await Promise.all([bridge.call(queue, 200), second.call(queue, 200), failure(second.call(queue, 404))]);
  void failure(second.call(queue, 0));
  const metrics = await registry.metrics();
  for (const line of [
    `stashbridge_calls_total{target="${queue}",outcome="ok"} 2`,
    `stashbridge_call_duration_seconds_count{target="${queue}"} 3`,
    `stashbridge_worker_requests_total{queue="${queue}",outcome="rejected"} 1`,
    'stashbridge_pending_calls 1',
    'stashbridge_connected 1',
    'stashbridge_reconnects_total 0',
  ]) {
    expect(metrics).toContain(line);
  }
});

test('durations add up over scrapes, and a reset drops them', async () => {
  const { bridge, queue } = await pair('memory://', withStatus);
  for (const count of [1, 2]) {
    await bridge.call(queue, 200);
    expect(await bridge.registry.metrics()).toContain(`_duration_seconds_bucket{le="60",target="${queue}"} ${count}`);
  }
  await bridge.call(queue, 200);
  bridge.registry.resetMetrics();
  expect(await bridge.registry.metrics()).not.toContain(`calls_total{target="${queue}"`);
});
