import { expect, onTestFinished, test } from 'vitest';
import {
  amqpUrl,
  asUser,
  next,
  onRabbit,
  proxyTo,
  rawChannel,
  runsOf,
  unique,
  workerOn,
  workerProcess,
} from '../../support/fixtures.js';
import { startFleet } from '../../support/fleet.js';
import { countingHandler, idempotent, startLoad } from '../../support/load.js';
import { numbers, packingPair, watchedBridge } from '../../support/packing.js';

const SLOW = { timeout: 60_000 };
const LOAD = { loops: 64, ms: 3 };

onRabbit('under a steady load of packs', () => {
  test("the bridge's link is cut 3 times: no idempotent call fails, and no other runs twice", SLOW, async () => {
    const runs = new Map();
    const { bridge, queue, proxy, packs } = await packingPair(countingHandler(runs));
    const optionsFor = (n) => (n % 4 ? { timeout: 15_000, idempotent: true } : { timeout: 1000 });
    const load = startLoad(bridge, queue, optionsFor, LOAD);
    for (let cut = 0; cut < 3; cut++) {
      await load.succeeds();
      await packs();
      proxy.cut();
      await next(bridge, 'connect');
    }
    await packs();
    expect((await load.finish(runs)).filter(idempotent)).toEqual([]);
    expect([...runs].filter(([n, count]) => n % 4 === 0 && count > 1)).toEqual([]);
  });

  test("the worker's link is cut 3 times: no call fails", SLOW, async () => {
    const [runs, link] = [new Map(), await proxyTo(amqpUrl)];
    const { bridge, worker, queue, packs } = await packingPair(countingHandler(runs), { workerUrl: link.url });
    const load = startLoad(bridge, queue, () => ({ timeout: 15_000 }), LOAD);
    for (let cut = 0; cut < 3; cut++) {
      await load.succeeds();
      await packs();
      link.cut();
      await next(worker, 'connect');
    }
    expect(await load.finish(runs)).toEqual([]);
  });

  test('one of two worker processes is killed: no call fails', SLOW, async () => {
    const queue = unique();
    const workers = await Promise.all([0, 1].map(() => workerProcess(amqpUrl, queue, { pack: true })));
    const { bridge, packs } = await watchedBridge(amqpUrl);
    const load = startLoad(bridge, queue, () => ({ timeout: 15_000 }), LOAD);
    await packs();
    // A frozen worker goes on being sent packs, so it surely dies with some.
    workers[0].child.kill('SIGSTOP');
    await load.stalls();
    await workers[0].stop('SIGKILL');
    await load.succeeds();
    await packs();
    expect(await load.finish(runsOf(...workers))).toEqual([]);
    expect(workers[1].stdout).toContain('again');
  });
});

onRabbit('a pack with a request that kills its worker', () => {
  test.each([
    ['at once', 'guest', { 3: { crash: 'exit' } }],
    ['after its neighbours have been answered', 'guest', { 3: { crash: 'kill', ms: 400 } }],
    ['and a second such request', 'guest', { 2: { crash: 'exit', ms: 100 }, 5: { crash: 'kill' } }],
    ['of an account that may declare nothing', 'limited', { 3: { crash: 'exit' } }],
  ])('%s costs at most four processes for each, and no other call', SLOW, async (_how, user, poison) => {
    const [queue, channel] = [unique('open'), await rawChannel()];
    await channel.assertQueue(queue);
    // Another worker makes the offer, since one whose account may declare nothing makes none.
    const offering = workerOn(amqpUrl).handle(queue, (body) => body, { pack: true });
    await offering.start();
    const { bridge, sent, warmUp } = await watchedBridge(amqpUrl, { timeout: 30_000 });
    await warmUp(queue);
    await offering.close();
    const { packs, items } = sent;
    const calls = Promise.all(
      numbers(8).map((n) =>
        bridge.call(queue, { n, ms: poison[n] ? 0 : 200, ...poison[n] }).then(
          (reply) => reply.n,
          (error) => error.remote?.code ?? error.code,
        ),
      ),
    );
    const fleet = await startFleet(asUser(user), [queue], { pack: true, waitForStart: false });
    onTestFinished(fleet.stop);
    const outcomes = await calls;
    expect([sent.packs - packs, sent.items - items]).toEqual([1, 8]);
    expect(outcomes).toEqual(numbers(8).map((n) => (poison[n] ? 'OUTCOME_UNKNOWN' : n)));
    expect(await bridge.call(queue, { n: 8 })).toMatchObject({ n: 8 });
    await fleet.programs.at(-1).printed(/started/);
    const culprits = Object.keys(poison).map(Number);
    expect(fleet.deaths).toBeLessThanOrEqual(4 * culprits.length);
    if (user === 'limited') return;
    const parked = [];
    const take = () => channel.get(`stashbridge.parked.${queue}`, { noAck: true });
    for (let message = await take(); message; message = await take()) parked.push(JSON.parse(message.content).n);
    expect(parked.sort()).toEqual(culprits);
  });
});
