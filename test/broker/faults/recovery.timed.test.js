import { expect, test, vi } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  gate,
  idleQueue,
  never,
  next,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  recordingLogger,
  unique,
  workerOn,
  workerProcess,
} from '../../support/fixtures.js';
import { freePort, runScript } from '../../support/processes.js';

const echo = (body) => body;

onRabbit('recovery', () => {
  async function behindProxy(handler, { bridge, ...options } = {}) {
    const proxy = await proxyTo(amqpUrl);
    return { proxy, ...(await pair(amqpUrl, handler, { ...options, bridge: { url: proxy.url, ...bridge } })) };
  }

  test.each([false, true])(
    'a reply sent while the bridge is away is waiting for it (idempotent: %s)',
    async (idempotent) => {
      const [started, release] = [gate(), gate()];
      const handler = vi.fn((body) => (body ? release.then(started.open()) : 'confirmed'));
      const { proxy, bridge, worker, queue } = await behindProxy(handler);
      const call = bridge.call(queue, true, { idempotent });
      await Promise.all([started, bridge.call(queue, false)]);
      proxy.down();
      await next(bridge, 'connectFailed');
      release.open('kept');
      await next(worker, 'request');
      proxy.up();
      expect(await call).toBe('kept');
      expect(handler).toHaveBeenCalledTimes(2);
    },
  );

  test("with replies: 'direct', a lost link fails the calls it stranded, and resends the idempotent ones", async () => {
    const seen = [];
    const handler = (name) => (seen.push(name) > 2 ? 'second try' : never());
    const { proxy, bridge, queue } = await behindProxy(handler, { bridge: { replies: 'direct' } });
    const calls = [failure(bridge.call(queue, 'a')), bridge.call(queue, 'b', { idempotent: true })];
    await expect.poll(() => seen).toHaveLength(2);
    proxy.cut();
    expect(await Promise.all(calls)).toMatchObject([{ code: 'UNAVAILABLE', delivered: 'maybe' }, 'second try']);
    expect(seen).toEqual(['a', 'b', 'b']);
  });

  test('resends stop at the limit', async () => {
    const handler = vi.fn(() => never(proxy.cut()));
    const { proxy, bridge, queue } = await behindProxy(handler, { bridge: { replies: 'direct', maxResends: 2 } });
    expect(await failure(bridge.call(queue, 1, { idempotent: true }))).toMatchObject({
      code: 'UNAVAILABLE',
      delivered: 'maybe',
    });
    expect(handler).toHaveBeenCalledTimes(3);
  });

  test('calls made during an outage wait in order, and the expired are never sent', async () => {
    const seen = [];
    const { proxy, bridge, queue } = await behindProxy((n) => seen.push(n), { handle: { concurrency: 1 } });
    proxy.down();
    await next(bridge, 'connectFailed');
    const calls = [1, 2, 3, 4, 5].map((n) => bridge.call(queue, n, n === 3 ? { timeout: 30 } : {}));
    expect(await failure(calls[2])).toMatchObject({
      code: 'UNAVAILABLE',
      delivered: 'no',
      message: expect.stringMatching(/cannot connect/),
    });
    expect(bridge.health()).toMatchObject({ ready: false, connected: false });
    await expect(bridge.ready({ timeout: 1 })).rejects.toMatchObject({ code: 'UNAVAILABLE' });
    proxy.up();
    await Promise.allSettled(calls);
    expect(seen).toEqual([1, 2, 4, 5]);
  });

  test('a URL that refuses, or never answers, gives way to the next', async () => {
    const mute = await proxyTo(amqpUrl);
    mute.mute();
    const urls = [`amqp://127.0.0.1:${await freePort()}`, mute.url, amqpUrl];
    const options = { connectTimeout: 1000 };
    const { bridge, queue } = await pair(urls, echo, { bridge: options, worker: { ...options, url: urls.join(',') } });
    expect(await bridge.call(queue, 1)).toBe(1);
  });

  test('a deleted request queue is declared again, and a deleted reply queue is replaced', async () => {
    const { bridge, worker, queue } = await pair(amqpUrl, echo);
    const channel = await rawChannel();
    await channel.deleteQueue(queue);
    await expect.poll(() => bridge.call(queue, 1).catch((error) => error.code)).toBe(1);
    await expect.poll(() => worker.health().ready).toBe(true);

    const silent = await idleQueue(amqpUrl);
    await channel.consume(silent, ({ properties }) => channel.deleteQueue(properties.replyTo), { noAck: true });
    expect(await failure(bridge.call(silent, 1, { timeout: 3_600_000 }))).toMatchObject({
      code: 'UNAVAILABLE',
      delivered: 'maybe',
    });
    expect(await bridge.call(queue, 2)).toBe(2);
  });

  test('channels that the broker closes one after another never cost the connection', async () => {
    const bridge = bridgeOn(amqpUrl);
    const codes = new Set();
    const caller = async (_, n) => {
      const target = { exchange: unique('x') };
      for (let round = 0; round < 150; round++) {
        codes.add((await failure(bridge.call(target))).code);
        if (n % 2) await new Promise((resolve) => setTimeout(resolve, (round + n) % 4));
      }
    };
    await Promise.all(Array.from({ length: 12 }, caller));
    expect([[...codes], bridge.stats().reconnects]).toEqual([['NO_ROUTE'], 0]);
  });

  test('a missing or forbidden exchange or topic fails its own calls only', async () => {
    const [queue, topic] = [unique('open'), unique('open')];
    const runs = [];
    const handler = (n) => runs.push(n) && n;
    await workerOn(amqpUrl)
      .handle(queue, handler, { bindings: [{ exchange: 'amq.topic', routingKey: topic }] })
      .start();
    const good = [queue, { exchange: 'amq.topic', routingKey: topic }];
    const bad = [
      { exchange: unique('open') },
      { exchange: 'amq.direct' },
      { exchange: 'amq.topic', routingKey: 'shut' },
    ];
    for (const [bridge, targets] of [
      [bridgeOn(asUser('limited'), { replies: 'direct' }), [good[0], ...bad]],
      [bridgeOn(asUser('picky')), [...good, ...bad]],
    ]) {
      runs.length = 0;
      const calls = Array.from({ length: 100 }, (_, n) => [targets[n % targets.length], n]);
      const outcomes = await Promise.all(
        calls.map(([target, n]) => bridge.call(target, n).catch((error) => `${error.code} ${error.delivered}`)),
      );
      expect(outcomes).toEqual(calls.map(([target, n]) => (good.includes(target) ? n : 'NO_ROUTE no')));
      expect(new Set(runs).size).toBe(runs.length);
    }
  });

  test('an account without the control exchange works, and says nothing about it', async () => {
    const logger = recordingLogger();
    const { queue } = await (await rawChannel()).assertQueue(unique('open'));
    const aborted = gate();
    const handler = (wait, { signal }) => (wait ? never(signal.addEventListener('abort', aborted.open)) : 'fine');
    await workerOn(asUser('limited'), { logger }).handle(queue, handler).start();
    const bridge = bridgeOn(asUser('limited'), { replies: 'direct', logger });
    await bridge.ready();
    expect((await failure(bridge.call(queue, true, { timeout: 500 }))).code).toBe('TIMEOUT');
    await aborted;
    expect(await bridge.call(queue, false)).toBe('fine');
    expect(logger.lines).toEqual([]);
  });

  test('a handler can refuse a redelivered request, and the caller hears that the outcome is unknown', async () => {
    const queue = unique();
    const doomed = await workerProcess(amqpUrl, queue);
    const call = failure(bridgeOn(amqpUrl).call(queue, { n: 1, ms: 60_000 }));
    await doomed.printed(/ran 1/);
    await doomed.stop('SIGKILL');
    const handler = vi.fn();
    await workerOn(amqpUrl).handle(queue, handler, { runRedelivered: false }).start();
    expect(await call).toMatchObject({ code: 'REMOTE', delivered: 'maybe', remote: { code: 'OUTCOME_UNKNOWN' } });
    expect(handler).not.toHaveBeenCalled();
  });

  test.each([0, 3_600_000, -3_600_000, 3000])(
    'with its clock off by %i ms, a worker runs live requests and no expired one',
    async (skew) => {
      const queue = await idleQueue(amqpUrl);
      const bridge = bridgeOn(amqpUrl);
      const sentAt = performance.now();
      const queued = bridge.call(queue, { n: 1, ms: 0 }, { timeout: 20_000 });
      await failure(bridge.call(queue, { n: 2 }, { timeout: 600 }));
      const worker = await workerProcess(amqpUrl, queue, { skew });
      // The time in the queue is deducted, and the skew is not.
      expect((await queued).remaining).toSatisfy(
        (ms) => ms < 19_500 && ms > 20_000 - (performance.now() - sentAt) - 300,
      );

      // This one is delivered in time, and expires in the socket of a process that is busy.
      const blocker = bridge.call(queue, { n: 3, block: 1500 });
      await worker.printed(/ran 3/);
      await failure(bridge.call(queue, { n: 4 }, { timeout: 200 }));
      await blocker;
      await worker.printed(/outcome (expired|cancelled)/);
      await bridge.call(queue, { n: 5 }, { timeout: 2500 });
      // The reply can overtake the worker's output.
      await worker.printed(/ran 5/);
      expect(worker.stdout.match(/ran \d/g)).toEqual(['ran 1', 'ran 3', 'ran 5']);
    },
  );

  test('a request that expired on a stalled link is not run when the link comes back', async () => {
    const handler = vi.fn(echo);
    const { proxy, bridge, worker, queue } = await behindProxy(handler);
    proxy.stall();
    await failure(bridge.call(queue, 'stale', { timeout: 500 }));
    proxy.resume();
    expect((await next(worker, 'request')).outcome).toMatch(/expired|cancelled/);
    expect(handler).not.toHaveBeenCalled();
  });

  test.each(['stall', 'down'])(
    'close() returns and the process exits when the link is in state "%s"',
    async (fault) => {
      const { code, stdout } = await runScript(`
      import { createBridge, createWorker } from 'stashbridge';
      import { startProxy } from './test/support/proxy.js';
      const proxy = await startProxy('${amqpUrl}', { unref: true });
      const options = { url: proxy.url, heartbeat: 0, logger: false };
      let started;
      const worker = createWorker(options).handle('${unique()}', () => {}).handle('stuck.${fault}', () => new Promise(started));
      await worker.start();
      const bridge = createBridge({ ...options, timeout: 3_600_000 });
      const call = bridge.call('stuck.${fault}').catch((error) => error.code);
      await new Promise((resolve) => { started = resolve; });
      proxy.${fault}();
      await Promise.all([bridge.close({ grace: 100 }), worker.close({ grace: 100 })]);
      console.log(await call);`);
      expect({ code, stdout }).toEqual({ code: 0, stdout: 'CLOSED\n' });
    },
  );
});
