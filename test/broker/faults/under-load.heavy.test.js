import { expect, test } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  next,
  onRabbit,
  pair,
  proxyTo,
  runsOf,
  unique,
  workerProcess,
} from '../../support/fixtures.js';
import { countingHandler, idempotent, startLoad } from '../../support/load.js';

const ranTwice = (runs) => [...runs].filter(([, count]) => count > 1).map(([n]) => n);

onRabbit('under steady load', () => {
  test("the bridge's link is cut 10 times: no idempotent call fails, and no other runs twice", async () => {
    const runs = new Map();
    const proxy = await proxyTo(amqpUrl);
    const { bridge, queue } = await pair(amqpUrl, countingHandler(runs), { bridge: { url: proxy.url } });
    const load = startLoad(bridge, queue, (n) => (n % 4 ? { timeout: 15_000, idempotent: true } : { timeout: 1000 }));
    for (let cut = 0; cut < 10; cut++) {
      await load.succeeds();
      proxy.cut();
      await next(bridge, 'connect');
    }
    await load.succeeds();
    expect((await load.finish(runs)).filter(idempotent)).toEqual([]);
    expect(ranTwice(runs).filter((n) => n % 4 === 0)).toEqual([]);
    expect(await bridge.registry.metrics()).toContain('stashbridge_reconnects_total 10');
  });

  test("the worker's link is cut 5 times: no call fails", async () => {
    const runs = new Map();
    const proxy = await proxyTo(amqpUrl);
    const { bridge, worker, queue } = await pair(amqpUrl, countingHandler(runs), { worker: { url: proxy.url } });
    const load = startLoad(bridge, queue, () => ({ timeout: 15_000 }));
    for (let cut = 0; cut < 5; cut++) {
      await load.succeeds();
      proxy.cut();
      await next(worker, 'connect');
    }
    expect(await load.finish(runs)).toEqual([]);
  });

  test('one of two worker processes is killed: no call fails', async () => {
    const queue = unique();
    const workers = await Promise.all([workerProcess(amqpUrl, queue), workerProcess(amqpUrl, queue)]);
    const load = startLoad(bridgeOn(amqpUrl), queue, () => ({ timeout: 15_000 }), { loops: 64 });
    await load.succeeds();
    // A frozen worker goes on being sent requests, so it surely dies with some.
    workers[0].child.kill('SIGSTOP');
    await load.stalls();
    await workers[0].stop('SIGKILL');
    await load.succeeds();
    expect(await load.finish(runsOf(...workers))).toEqual([]);
    expect(workers[1].stdout).toContain('again');
  });

  test.each(['classic', 'quorum'])(
    'a rolling restart of workers on a %s queue: no call fails, none runs twice',
    async (queueType) => {
      const queue = unique();
      // A quorum queue marks as redelivered what was on its way to a consumer that stops, though nobody has seen it.
      const options = { queueType, concurrency: 10, runRedelivered: queueType === 'quorum' };
      const start = () => workerProcess(amqpUrl, queue, options);
      const workers = [await start(), await start()];
      const load = startLoad(bridgeOn(amqpUrl), queue, () => ({ timeout: 15_000 }), { loops: 32 });
      for (let index = 0; index < 4; index++) {
        await load.succeeds();
        expect(await workers[index].stop('SIGTERM')).toBe(0);
        workers.push(await start());
      }
      expect(await load.finish(runsOf(...workers))).toEqual([]);
      expect(ranTwice(runsOf(...workers))).toEqual([]);
    },
  );

  test('ten times more load than the workers can take: immediate refusals, and workers stay usefully busy', async () => {
    // Time passes in rounds: in each, the worker can finish 10 requests and 100 arrive.
    const running = [];
    const { bridge, queue } = await pair(amqpUrl, (n) => new Promise((resolve) => running.push(() => resolve(n))), {
      handle: { concurrency: 10 },
      bridge: { maxPendingPerTarget: 30 },
    });
    const outcomes = { ok: 0, overloaded: 0 };
    bridge.on('call', ({ outcome }) => outcomes[outcome]++);
    const rounds = 50;
    for (let round = 0; round < rounds; round++) {
      for (let n = 0; n < 100; n++) bridge.call(queue, n).catch(() => {});
      // No await since the calls were made: the refusals have already happened.
      expect(outcomes.overloaded).toBe(70 + round * 90);
      await expect.poll(() => running.length, { interval: 1 }).toBe(10);
      for (const finish of running.splice(0)) finish();
      await expect.poll(() => outcomes.ok, { interval: 1 }).toBe((round + 1) * 10);
    }
    expect(Object.keys(outcomes)).toEqual(['ok', 'overloaded']);
    expect(bridge.health().breakers).toEqual({});
  });
});
