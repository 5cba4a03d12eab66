import { expect, test } from 'vitest';
import { BLOCK, fleet } from '../../support/blocking-fleet.js';
import { onRabbit, runsOf } from '../../support/fixtures.js';

onRabbit('a handler that blocks the event loop until the broker drops its connection', () => {
  test('runs twice among three workers, although it outlasts two redeliveries', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(3, { concurrency: 1 });
    expect(await bridge.call(queue, { n: 1, block: 2 * BLOCK })).toBe(1);
    await caughtUp();
    expect(runs(1)).toBe(2);
  });

  test('is taken over by a third worker when its second run is killed', async () => {
    const { queue, workers, bridge, runs } = await fleet(3);
    bridge.call(queue, { n: 1, block: 25_000 }).catch(() => {});
    await expect.poll(() => runs(1)).toBe(1);
    const others = workers.filter((worker) => runsOf(worker).size === 0);
    await expect.poll(() => runs(1)).toBe(2);
    await others.find((worker) => runsOf(worker).size > 0).stop('SIGKILL');
    await expect.poll(() => runs(1), { timeout: 10_000 }).toBe(3);
  });
});
