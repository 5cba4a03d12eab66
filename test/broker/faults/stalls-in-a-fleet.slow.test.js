import { expect, test } from 'vitest';
import { BLOCK, fleet } from '../../support/blocking-fleet.js';
import { amqpUrl, onRabbit, rawChannel, runsOf } from '../../support/fixtures.js';
import { numbers, watchedBridge } from '../../support/packing.js';

const SLOW = { timeout: 60_000 };

onRabbit('a handler that blocks the event loop until the broker drops its connection', () => {
  test('runs twice among three workers, although it outlasts two redeliveries', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(3, { concurrency: 1 });
    expect(await bridge.call(queue, { n: 1, block: 2 * BLOCK })).toBe(1);
    await caughtUp();
    expect(runs(1)).toBe(2);
  });

  test('runs at most twice among five workers and is not parked, when it was sent', SLOW, async () => {
    const { queue, workers, bridge, caughtUp, runs } = await fleet(5);
    await bridge.send(queue, { n: 1, block: BLOCK });
    const ends = () => workers.flatMap(({ stdout }) => stdout.match(/^ended 1$/gm) ?? []).length;
    await expect.poll(() => ends() === runs(1), { timeout: 30_000 }).toBe(true);
    await caughtUp();
    expect(runs(1)).toBeLessThanOrEqual(2);
    await expect((await rawChannel()).checkQueue(`stashbridge.parked.${queue}`)).rejects.toThrow('NOT_FOUND');
  });

  test('runs at most twice among three workers, when it came in a pack', SLOW, async () => {
    const { queue, caughtUp, runs } = await fleet(3, { pack: true });
    const { bridge, sent, warmUp } = await watchedBridge(amqpUrl, { timeout: 40_000 });
    await warmUp(queue);
    const packed = sent.items;
    const calls = numbers(4).map((n) => bridge.call(queue, { n, block: n === 1 ? 2 * BLOCK : 0 }));
    expect(await Promise.all(calls)).toEqual(numbers(4));
    expect(sent.items - packed).toBe(4);
    await caughtUp();
    expect(runs(1)).toBeLessThanOrEqual(2);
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
