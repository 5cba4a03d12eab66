import express from 'express';
import { results, rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  gate,
  launchNode,
  never,
  next,
  onRabbit,
  proxyTo,
  rawChannel,
  recordingLogger,
  runsOf,
  serve,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { postJson } from '../../support/gateway.js';
import { ASYNC, WAIT } from '../../support/long-calls.js';
import { numbers, watchedBridge } from '../../support/packing.js';

/** With a heartbeat of 1 s, the broker drops a connection within 3 s. */
const BLOCK = 3600;
const SLOW = { timeout: 60_000 };

const peer = (name, url, queue, options) =>
  launchNode([`test/support/peers/${name}.js`, url, queue, JSON.stringify({ heartbeat: 1, ...options })]);

async function fleet(size, options, url = amqpUrl) {
  const queue = unique('open');
  if (url !== amqpUrl) await (await rawChannel()).assertQueue(queue);
  const workers = Array.from({ length: size }, () => peer('blocking-worker', url, queue, options));
  await Promise.all(workers.map((worker) => worker.printed(/started/)));
  const bridge = bridgeOn(amqpUrl, { timeout: 25_000 });
  let sentinel = 1000;
  /** Resolves once each worker has run a request that was queued behind everything so far. */
  const caughtUp = async () => {
    const first = sentinel;
    const isBack = (worker) => [...runsOf(worker).keys()].some((n) => n >= first);
    while (!workers.every(isBack)) await bridge.call(queue, { n: sentinel++, after: 20 });
  };
  return { queue, workers, bridge, caughtUp, runs: (n) => runsOf(...workers).get(n) };
}

onRabbit('a handler that blocks the event loop until the broker drops its connection', () => {
  test.each(['classic', 'quorum'])('answers, runs once and is logged, on a %s queue', async (queueType) => {
    const { queue, workers, bridge, caughtUp, runs } = await fleet(1, { queueType, concurrency: 1 });
    expect(await bridge.call(queue, { n: 1, block: BLOCK })).toBe(1);
    await caughtUp();
    expect(runs(1)).toBe(1);
    expect(workers[0].stderr).toMatch(/event loop stalled for [\d.]+ s.*raise the heartbeat option/);
    expect(workers[0].stderr).toMatch(/lost the connection.*event loop stalled.*heartbeat/);
  });

  test('does not cost its neighbours, or the blocking request behind it, a reply or a second run', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(1);
    const bodies = [
      { n: 1, after: 1000 },
      { n: 2, before: 1000, after: 1000 },
      { n: 3, block: BLOCK, after: 500 },
      { n: 4, block: BLOCK },
      { n: 5 },
    ];
    expect(await Promise.all(bodies.map((body) => bridge.call(queue, body)))).toEqual([1, 2, 3, 4, 5]);
    await caughtUp();
    expect([1, 2, 3, 4, 5].map(runs)).toEqual([1, 1, 1, 1, 1]);
  });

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

  test.each(['call', 'send'])('does not cost a %s that ended just before it a second run', async (method) => {
    const { queue, workers, bridge, caughtUp, runs } = await fleet(1);
    const first = bridge[method](queue, { n: 1, endsWithNext: true });
    await workers[0].printed(/ran 1/);
    await Promise.all([first, bridge.call(queue, { n: 2, block: BLOCK })]);
    await caughtUp();
    expect([1, 2].map(runs)).toEqual([1, 1]);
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

  test('answers a long call, which runs once', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(1, { concurrency: 1 });
    const app = express().use(results(bridge));
    const base = await serve(app.post('/jobs', rpc(bridge, queue, { async: true })));
    const accepted = await postJson(`${base}/jobs`, { n: 1, block: BLOCK }, ASYNC);
    const outcome = await fetch(base + accepted.headers.get('location'), { headers: WAIT });
    expect([outcome.status, await outcome.json()]).toEqual([200, 1]);
    await caughtUp();
    expect(runs(1)).toBe(1);
  });

  test('answers although the worker was told to close meanwhile', async () => {
    const { queue, workers, bridge } = await fleet(1);
    const call = bridge.call(queue, { n: 1, block: BLOCK });
    await workers[0].printed(/ran 1/);
    expect(await Promise.all([call, workers[0].stop('SIGTERM')])).toEqual([1, 0]);
  });

  test('runs once for each of two equal messages that have no id', async () => {
    const { queue, workers, caughtUp, runs } = await fleet(1, { concurrency: 1 });
    const channel = await rawChannel();
    const body = Buffer.from(JSON.stringify({ n: 1, block: BLOCK }));
    for (const _ of [1, 2]) channel.sendToQueue(queue, body, { contentType: 'application/json' });
    await workers[0].printed(/ran 1/);
    await caughtUp();
    expect(runs(1)).toBe(2);
  });

  test('runs and answers each of five equal requests from a caller that repeats its id', async () => {
    const { queue, workers, caughtUp, runs } = await fleet(1);
    const channel = await rawChannel();
    const { queue: replyTo } = await channel.assertQueue('', { exclusive: true });
    const replies = [];
    await channel.consume(replyTo, ({ properties }) => replies.push(properties.correlationId), { noAck: true });
    const body = Buffer.from(JSON.stringify({ n: 1, block: BLOCK, blockOnce: true }));
    const properties = { contentType: 'application/json', correlationId: '1', replyTo };
    for (const _ of numbers(5)) channel.sendToQueue(queue, body, properties);
    await workers[0].printed(/ran 1/);
    // A second worker is given all five, and is still busy when the first has answered one and come back.
    const firstIsBack = gate();
    let takenOver = 0;
    const second = workerOn(amqpUrl, { heartbeat: 1 }).handle(queue, ({ n }) => {
      if (n !== 1) return n;
      takenOver++;
      return firstIsBack.then(() => n);
    });
    await second.start();
    await expect.poll(() => takenOver).toBeGreaterThan(0);
    await workers[0].printed(/ended 1/);
    await caughtUp();
    firstIsBack.open();
    await expect.poll(() => runs(1) + takenOver).toBeGreaterThanOrEqual(5);
    await expect.poll(() => replies.length).toBeGreaterThanOrEqual(5);
    expect(new Set(replies)).toEqual(new Set(['1']));
  });

  test('answers on an account that may not declare marks', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(1, {}, asUser('limited'));
    const calls = [bridge.call(queue, { n: 1, block: BLOCK }), bridge.call(queue, { n: 2 })];
    expect(await Promise.all(calls)).toEqual([1, 2]);
    await caughtUp();
    expect([1, 2].map(runs)).toEqual([1, 1]);
  });
});

onRabbit('the first call of a bridge that wakes up succeeds and runs once', () => {
  test.each([
    ['after a block', { block: BLOCK }, 1],
    ["after a block, with replies: 'direct'", { block: BLOCK, replies: 'direct' }, 1],
    ['on the same connection, after a stall that the broker tolerated', { block: 5200, heartbeat: 30 }, 0],
  ])('%s', async (_name, options, reconnects) => {
    const { queue, runs } = await fleet(1);
    const caller = peer('waking-bridge', amqpUrl, queue, options);
    expect(await caller.exited).toBe(0);
    expect(caller.stdout).toMatch(new RegExp(`outcome 1 .* reconnects ${reconnects}`));
    await expect.poll(() => runs(1)).toBe(1);
  });

  test('after SIGSTOP, on a link that has gone silent meanwhile', async () => {
    const { queue, runs } = await fleet(1);
    const proxy = await proxyTo(amqpUrl);
    const caller = peer('waking-bridge', proxy.url, queue);
    await caller.printed(/freezing/);
    proxy.stall();
    // The freeze lasts until another bridge, on a silent link of its own, has given up.
    const witnessProxy = await proxyTo(amqpUrl);
    const witness = bridgeOn(witnessProxy.url, { heartbeat: 1 });
    await witness.ready();
    witnessProxy.stall();
    await next(witness, 'disconnect');
    caller.child.kill('SIGCONT');
    await caller.printed(/outcome 1 /);
    await expect.poll(() => runs(1)).toBe(1);
  });
});

onRabbit('a silent link', () => {
  test('is noticed by the worker and the broker, and is not taken for a stall', async () => {
    const [queue, logger, started] = [unique(), recordingLogger(), gate()];
    const proxy = await proxyTo(amqpUrl);
    const cutOff = workerOn(proxy.url, { heartbeat: 1, logger }).handle(queue, () => never(started.open()));
    await cutOff.start();
    const call = bridgeOn(amqpUrl).call(queue, 1, { timeout: 10_000 });
    await started;
    const disconnected = next(cutOff, 'disconnect');
    proxy.stall();
    proxy.mute();
    await workerOn(amqpUrl)
      .handle(queue, () => 'taken over')
      .start();
    expect(await call).toBe('taken over');
    expect(await disconnected).toMatchObject({ silent: true });
    expect(JSON.stringify(logger.lines)).not.toContain('stalled');
  });
});
