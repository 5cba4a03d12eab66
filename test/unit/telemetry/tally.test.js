import { Histogram, Registry } from 'prom-client';
import { expect, test } from 'vitest';
import { DURATION_BUCKETS } from '../../../src/telemetry/series.js';
import { Tally } from '../../../src/telemetry/tally.js';

const [outcomes, durations] = [
  { name: 'ends_total', help: 'Ends.' },
  { name: 'seconds', help: 'Seconds.' },
];

test("its histogram is the one that prom-client's own observations make, over several scrapes", async () => {
  const registry = new Registry();
  const tally = new Tally(registry, 'target', outcomes, durations);
  const expected = new Histogram({ ...durations, labelNames: ['target'], buckets: DURATION_BUCKETS, registers: [] });
  for (const batch of [[0, 0.25, 0.375], [1, 64], [60]]) {
    for (const target of ['a', 'b,"c"']) {
      for (const seconds of batch) {
        tally.add(target, 'ok', seconds);
        expected.observe({ target }, seconds);
      }
    }
    expect((await registry.getSingleMetric('seconds').get()).values).toEqual((await expected.get()).values);
  }
  expect(await registry.metrics()).toContain('ends_total{target="a",outcome="ok"} 6');
});

test('a reset drops what has not been scraped', async () => {
  const registry = new Registry();
  new Tally(registry, 'target', outcomes, durations).add('a', 'ok', 1);
  registry.resetMetrics();
  expect(await registry.metrics()).not.toContain('target="a"');
});
