import { AggregatorRegistry } from 'prom-client';
import { results } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { bridgeOn, failure, idleQueue, unique } from '../../support/fixtures.js';

test('the gauges of four processes add up to values that the alerts understand', async () => {
  const url = `memory://${unique()}`;
  const queue = await idleQueue(url);
  const bridges = Array.from({ length: 4 }, () => bridgeOn(url));
  for (const bridge of bridges) {
    results(bridge);
    await bridge.ready();
    void failure(bridge.call(queue));
  }
  const scrape = () => Promise.all(bridges.map(({ registry }) => registry.getMetricsAsJSON()));
  const lines = async (metrics) => (await AggregatorRegistry.aggregate(metrics).metrics()).split('\n');
  expect(await lines(await scrape())).toEqual(
    expect.arrayContaining(['stashbridge_connected 1', 'stashbridge_store_up 1', 'stashbridge_pending_calls 4']),
  );

  await bridges[3].close({ grace: 0 });
  const metrics = await scrape();
  for (const each of metrics.slice(0, 2)) {
    each.find(({ name }) => name === 'stashbridge_breaker_state').values = [{ labels: { target: 'a' }, value: 0.5 }];
  }
  expect(await lines(metrics)).toEqual(
    expect.arrayContaining([
      'stashbridge_connected 0',
      'stashbridge_store_up 0',
      'stashbridge_breaker_state{target="a"} 0.5',
    ]),
  );
});
