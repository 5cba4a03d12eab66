import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  gate,
  onBothTransports,
  onRabbit,
  pair,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';

const numbers = (length) => Array.from({ length }, (_, n) => n);

/** A pair whose bridge has heard the worker's offer. The call `'hello'` is answered without the handler. */
async function packing(url, handler, options) {
  const parts = await pair(url, (body, ctx) => (body === 'hello' ? body : handler(body, ctx)), {
    handle: { pack: true, ...options },
  });
  // The first requests are slow, and the offer follows the average.
  for (const _ of numbers(200)) await parts.bridge.call(parts.queue, 'hello');
  // A worker repeats its offer at most every 100 ms.
  await sleep(110);
  await parts.bridge.call(parts.queue, 'hello');
  return parts;
}

onBothTransports('packed calls', (url) => {
  test('each keep their reply, headers, deadline and cancellation, and a slow one holds up no other', async () => {
    const [release, aborted] = [gate(), gate()];
    const { bridge, queue } = await packing(url, (n, ctx) => {
      if (n === 0) return release;
      if (n === 1) return new Promise((resolve) => ctx.signal.addEventListener('abort', () => resolve(aborted.open())));
      return [n, ctx.headers.n, Math.ceil(ctx.remaining() / 100_000)];
    });
    const controller = new AbortController();
    const bytes = Buffer.of(7);
    const slow = bridge.call(queue, 0);
    const given = failure(bridge.call(queue, 1, { signal: controller.signal }));
    const reused = bridge.call(queue, bytes);
    bytes[0] = 8;
    const rest = [2, 3, 4].map((n) => bridge.call(queue, n, { headers: { n }, timeout: n * 100_000 - 1000 }));
    expect(await Promise.all(rest)).toEqual([2, 3, 4].map((n) => [n, n, n]));
    expect((await reused)[0].data).toEqual([7]);
    controller.abort();
    await aborted;
    release.open('last');
    expect([(await given).code, await slow, bridge.stats()]).toMatchObject([
      'ABORTED',
      'last',
      { pending: 0, unsentBytes: 0 },
    ]);
  });

  test('stay within the concurrency, and start in order among calls that cannot be packed', async () => {
    const started = [];
    let [running, most] = [0, 0];
    const handler = async ({ n }) => {
      started.push(n);
      most = Math.max(most, ++running);
      await sleep(1);
      running--;
    };
    const { bridge, queue } = await packing(url, handler, { concurrency: 16 });
    // The timers stand still, because a pack that waits on a busy machine goes to the back of the queue.
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldClearNativeTimers: true });
    onTestFinished(() => void vi.useRealTimers());
    await Promise.all(numbers(200).map((n) => bridge.call(queue, { n, padding: n % 10 ? '' : 'x'.repeat(5000) })));
    expect([started, most]).toEqual([numbers(200), 16]);
  });
});

onRabbit('packs', () => {
  /** Pauses the worker, makes 40 calls, and resolves to how many messages they took. */
  async function depthOf({ bridge, worker, queue }) {
    const channel = await rawChannel();
    await worker.pause();
    const calls = Promise.all(numbers(40).map((n) => bridge.call(queue, n)));
    await expect.poll(() => bridge.stats().unsentBytes).toBe(0);
    const { messageCount } = await channel.checkQueue(queue);
    await worker.resume();
    expect(await calls).toEqual(numbers(40));
    return messageCount;
  }

  test.each([
    [{}, true],
    [{ queueType: 'quorum' }, true],
    [{ pack: false }, false],
    [{ concurrency: 1 }, false],
  ])('with %j, requests are packed: %s', async (options, packed) => {
    expect((await depthOf(await packing(amqpUrl, (n) => n, options))) < 40).toBe(packed);
  });

  test('are not offered by a slow handler', async () => {
    const parts = await pair(amqpUrl, (n) => sleep(100, n), { handle: { pack: true } });
    await parts.bridge.call(parts.queue);
    expect(await depthOf(parts)).toBe(40);
  });

  test("that exceed a new worker's concurrency are handed back, so that it cannot hoard them", async () => {
    const { bridge, worker, queue } = await packing(amqpUrl, (n) => n);
    const release = gate();
    await workerOn(amqpUrl)
      .handle(queue, (n) => release.then(() => n), { concurrency: 2, pack: true })
      .start();
    const calls = Promise.all(numbers(200).map((n) => bridge.call(queue, n)));
    await expect.poll(() => bridge.stats().pending).toBeLessThanOrEqual(4);
    release.open();
    expect([await calls, worker.stats().active]).toEqual([numbers(200), 0]);
  });

  test('are also offered by an account that may declare nothing', async () => {
    const queue = unique('open');
    await (await rawChannel()).assertQueue(queue);
    const worker = workerOn(asUser('limited')).handle(queue, (n) => n, { pack: true });
    const bridge = bridgeOn(amqpUrl);
    await worker.start();
    await bridge.call(queue, 1);
    expect(await depthOf({ bridge, worker, queue })).toBeLessThan(40);
  });

  test('that are refused or returned fail each of their calls as undelivered', async () => {
    const { bridge, worker, queue } = await packing(amqpUrl, (n) => n);
    await worker.close();
    await (await rawChannel()).deleteQueue(queue);
    const errors = await Promise.all(numbers(5).map((n) => failure(bridge.call(queue, n))));
    expect(errors.map(({ code, delivered }) => `${code} ${delivered}`)).toEqual(Array(5).fill('NO_ROUTE no'));
  });

  test.each([
    ['refuses a pack', 400],
    ['answers a pack as if it were one request', 200],
  ])('are sent again singly when a consumer %s', async (_name, status) => {
    const { bridge, worker, queue } = await packing(amqpUrl, (n) => n);
    const channel = await rawChannel();
    let packs = 0;
    await worker.close();
    await channel.consume(
      queue,
      ({ content, properties: { headers, replyTo, correlationId } }) => {
        const isPack = 'x-sb-pack' in headers;
        packs += isPack;
        channel.sendToQueue(replyTo, isPack ? Buffer.from('0') : content, {
          correlationId,
          headers: { 'x-sb-reply-status': isPack ? status : 200 },
        });
      },
      { noAck: true },
    );
    for (let round = 0; round < 2; round++)
      expect(await Promise.all(numbers(2).map((n) => bridge.call(queue, n)))).toEqual([0, 1]);
    expect([packs, bridge.stats()]).toMatchObject([1, { unsentBytes: 0, lateReplies: 0 }]);
  });

  test('that a closing worker has partly answered have the rest sent again when the next consumer refuses them', async () => {
    const { bridge, worker, queue } = await packing(amqpUrl, (n) => (n === 0 ? n : new Promise(() => {})));
    const [first, ...rest] = numbers(3).map((n) => bridge.call(queue, n, { timeout: 4000 }).catch(({ code }) => code));
    await first;
    await worker.close({ grace: 0 });
    const channel = await rawChannel();
    const seen = [];
    await channel.consume(
      queue,
      ({ content, properties: { headers, replyTo, correlationId } }) => {
        const isPack = 'x-sb-pack' in headers;
        seen.push(isPack ? 'pack' : String(content));
        channel.sendToQueue(replyTo, isPack ? Buffer.from('0') : content, {
          correlationId,
          contentType: 'application/json',
          headers: { 'x-sb-reply-status': isPack ? 400 : 200 },
        });
      },
      { noAck: true },
    );
    expect(await Promise.all(rest)).toEqual([1, 2]);
    expect([seen, bridge.stats()]).toMatchObject([['pack', '1', '2'], { unsentBytes: 0, lateReplies: 0 }]);
  });

  test('that are malformed get a 400, run nothing and are acked; other callers get no packs', async () => {
    const { queue, worker } = await pair(amqpUrl, (n) => n, { handle: { pack: true } });
    const [channel, replyTo, replies] = [await rawChannel(), unique(), []];
    await channel.assertQueue(replyTo, { exclusive: true });
    await channel.consume(replyTo, ({ properties }) => replies.push(properties.headers), { noAck: true });
    channel.sendToQueue(queue, Buffer.from('SBP1\0\0\0\x02[]'), {
      replyTo,
      correlationId: 'x',
      contentType: 'application/json',
      headers: { 'x-sb-pack': 1 },
    });
    for (const n of numbers(3)) channel.sendToQueue(queue, Buffer.from('1'), { replyTo, correlationId: String(n) });
    await expect.poll(() => replies).toEqual([{ 'x-sb-reply-status': 400 }, {}, {}, {}]);
    await worker.close();
    expect((await channel.checkQueue(queue)).messageCount).toBe(0);
  });
});
