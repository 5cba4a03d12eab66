import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { ReplyError } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expect, test, vi } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  collect,
  failure,
  gate,
  idleQueue,
  never,
  next,
  onBothTransports,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  serve,
  unique,
  workerOn,
} from '../../support/fixtures.js';

const upTo = (length) => Array.from({ length }, (_, n) => n);

/** Counts for ever, or until it is stopped. */
function endless(item = (n) => n) {
  const state = { made: 0, stopped: gate() };
  state.handler = async function* (_body, ctx) {
    try {
      for (;;) yield item(state.made++);
    } finally {
      state.stopped.open(ctx.signal.aborted);
    }
  };
  return state;
}

async function* each(items, ctx) {
  for (const item of items) {
    if (item === 'fail') throw new ReplyError('Out of ink', { status: 409, code: 'NO_INK' });
    if (item === 'hang') await never();
    if (item?.progress) ctx.progress(item.progress);
    else yield item;
  }
}

onBothTransports('a stream', (url) => {
  test.each(['queue', 'direct'])(
    'gives its items in order, and a plain call gives them as an array (replies: %s)',
    async (replies) => {
      const { bridge, queue } = await pair(url, each, { bridge: { replies } });
      for (const items of [[], [null, 'a', { b: 1 }], upTo(32), upTo(2000)]) {
        expect(await collect(bridge.stream(queue, items))).toEqual(items);
        expect(await bridge.call(queue, items)).toEqual(items);
      }
      expect(bridge.stats()).toMatchObject({ pending: 0, lateReplies: 0 });
    },
  );

  test('that fails or times out gives what came before, then the error', async () => {
    const { bridge, queue } = await pair(url, each);
    for (const [last, code] of [
      ['fail', 'REMOTE'],
      ['hang', 'TIMEOUT'],
    ]) {
      const items = [];
      expect(await failure(collect(bridge.stream(queue, [1, 2, last], { timeout: 1000 }), items))).toMatchObject({
        code,
        delivered: 'yes',
      });
      expect(items).toEqual([1, 2]);
    }
    expect((await failure(collect(bridge.stream(unique())))).code).toBe('NO_ROUTE');
  });

  test('holds its worker back for a slow reader, and stops it when the reader leaves', async () => {
    const source = endless();
    const { bridge, queue } = await pair(url, source.handler);
    for await (const n of bridge.stream(queue)) {
      await sleep(1);
      expect(source.made - n).toBeLessThanOrEqual(33);
      if (n === 150) break;
    }
    expect(await source.stopped).toBe(true);
    expect(bridge.stats().pending).toBe(0);
  });

  test('without end is too large for a plain call', async () => {
    const { bridge, queue } = await pair(url, endless().handler, { worker: { maxBodyBytes: 10_000 } });
    expect((await failure(bridge.call(queue))).remote.code).toBe('REPLY_TOO_LARGE');
  });

  test('whose worker is replaced fails rather than repeat itself, unless it had not begun', async () => {
    const { bridge, worker, queue } = await pair(url, async function* (begin, ctx) {
      if (begin) yield 0;
      await new Promise((resolve) => ctx.signal.addEventListener('abort', resolve));
    });
    const items = [];
    const [begun, fresh] = [failure(collect(bridge.stream(queue, true), items)), collect(bridge.stream(queue, false))];
    await expect.poll(() => [items.length, worker.stats().active]).toEqual([1, 2]);
    await worker.close({ grace: 0 });
    await workerOn(url)
      .handle(queue, (_body, ctx) => each([0, 1], ctx))
      .start();
    expect(await begun).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringMatching(/lost after 1 items/) });
    expect([items, await fresh]).toEqual([[0], [0, 1]]);
  });

  test('progress reaches onProgress, whose throw does no harm', async () => {
    const { bridge, queue } = await pair(url, (_body, { progress }) => [progress(1), progress({ of: 2 })].length);
    const onProgress = vi.fn(() => Promise.reject(new Error('oops')));
    expect([await bridge.call(queue, {}, { onProgress }), await bridge.call(queue)]).toEqual([2, 2]);
    expect(onProgress.mock.calls).toEqual([[1], [{ of: 2 }]]);
    expect(bridge.stats().lateReplies).toBe(0);
  });

  const events = async (bridge, queue, options) => {
    const base = await serve(express().use(rpc(bridge, queue, options)));
    const headers = { accept: 'text/event-stream', 'content-type': 'application/json' };
    return (body, signal) => fetch(base, { method: 'POST', headers, body: JSON.stringify(body), signal });
  };

  test('over HTTP is server-sent events, with progress, an end or an error', async () => {
    const { bridge, queue } = await pair(url, each);
    const post = await events(bridge, queue);
    const response = await post([1, { progress: 50 }, 'a\n\nevent: end']);
    expect(response.headers.get('content-type')).toBe('text/event-stream');
    expect(await response.text()).toBe(
      'data: 1\n\nevent: progress\ndata: 50\n\ndata: "a\\n\\nevent: end"\n\nevent: end\ndata: null\n\n',
    );
    expect(await (await post([1, 'fail'])).text()).toMatch(
      /^data: 1\n\nevent: error\ndata: \{.*"status":409,"code":"NO_INK".*\}\n\n$/,
    );
    expect((await post(['fail'])).status).toBe(409);
  });

  test('over HTTP is kept alive', async () => {
    const { bridge, queue } = await pair(url, each);
    const response = await (await events(bridge, queue, { keepAlive: 10, timeout: 300 }))(['hang']);
    expect(await response.text()).toMatch(/^(: keep-alive\n\n)+event: error\ndata: .*"TIMEOUT"/);
  });

  test('over HTTP waits for a client that does not read, and stops when it leaves', async () => {
    const source = endless(() => 'x'.repeat(100_000));
    const { bridge, queue } = await pair(url, source.handler);
    const controller = new AbortController();
    const response = await (await events(bridge, queue))({}, controller.signal);
    let before;
    while (before !== source.made) {
      before = source.made;
      await sleep(200);
    }
    expect([response.status, source.made < 1000]).toEqual([200, true]);
    controller.abort();
    expect(await source.stopped).toBe(true);
  });
});

onRabbit('a stream', () => {
  test("outlives cuts of the bridge's link without a gap or a repeat", async () => {
    const proxy = await proxyTo(amqpUrl);
    const { bridge, queue } = await pair(amqpUrl, each, { bridge: { url: proxy.url } });
    const items = [];
    for await (const n of bridge.stream(queue, upTo(400))) {
      items.push(n);
      if (n % 100 !== 50) continue;
      proxy.cut();
      await next(bridge, 'connect');
    }
    expect(items).toEqual(upTo(400));
  });

  test.each([1, 2])('that is sent again gives all its items once, with %i workers', async (count) => {
    const [proxy, queue, go] = [await proxyTo(amqpUrl), unique(), gate()];
    let [runs, copies] = [0, 0];
    async function* handler(_body, ctx) {
      runs++;
      copies++;
      await go;
      yield* each(upTo(100), ctx);
    }
    const workers = upTo(count).map(() => workerOn(amqpUrl).handle(queue, handler));
    for (const worker of workers) await worker.on('request', () => copies++).start();
    const bridge = bridgeOn(proxy.url);
    const items = collect(bridge.stream(queue, {}, { idempotent: true }));
    await expect.poll(() => runs).toBe(1);
    proxy.down();
    await sleep(1200);
    proxy.up();
    await expect.poll(() => copies).toBe(2);
    go.open();
    expect([await items, runs]).toEqual([upTo(100), count]);
    await expect.poll(() => workers.map((worker) => worker.stats().active)).not.toContain(1);
  });

  test('that is idle sends no credit', async () => {
    const { bridge, queue } = await pair(amqpUrl, each);
    const channel = await rawChannel();
    const { queue: spy } = await channel.assertQueue('', { exclusive: true });
    await channel.bindQueue(spy, 'stashbridge.control', queue);
    const controller = new AbortController();
    const ended = failure(collect(bridge.stream(queue, [1, 'hang'], { signal: controller.signal })));
    await sleep(1300);
    expect((await channel.checkQueue(spy)).messageCount).toBe(0);
    controller.abort();
    await ended;
  });

  test('with a gap is an error', async () => {
    const queue = await idleQueue(amqpUrl);
    const channel = await rawChannel();
    await channel.consume(
      queue,
      ({ properties: { replyTo, correlationId } }) => {
        for (const [kind, seq] of [
          ['item', 0],
          ['item', 0],
          ['end', 2],
        ]) {
          const headers = { 'x-sb-reply-kind': kind, 'x-sb-reply-seq': seq, 'x-sb-reply-run': 'r' };
          channel.sendToQueue(replyTo, Buffer.from('1'), { correlationId, headers });
        }
      },
      { noAck: true },
    );
    const items = [];
    expect((await failure(collect(bridgeOn(amqpUrl).stream(queue), items))).message).toMatch(
      /item 2 of the stream was lost/,
    );
    expect(items).toEqual([1]);
  });

  test('that cannot be paced still works, and fails a reader that falls far behind', async () => {
    const queue = unique('open');
    const big = 'x'.repeat(100_000);
    await workerOn(amqpUrl)
      .handle(queue, (length, ctx) =>
        each(
          upTo(length).map(() => big),
          ctx,
        ),
      )
      .start();
    const bridge = bridgeOn(asUser('limited'), { replies: 'direct' });
    expect(await collect(bridge.stream(queue, 100))).toHaveLength(100);
    const stream = bridge.stream(queue, 300);
    const ended = next(bridge, 'call');
    await stream.next();
    expect((await ended).outcome).toBe('overloaded');
    expect((await failure(collect(stream))).code).toBe('OVERLOADED');
  });
});
