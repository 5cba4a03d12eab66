import { setTimeout as sleep } from 'node:timers/promises';
import { ReplyError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  gate,
  idleQueue,
  next,
  onBothTransports,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';

const ALLOWED = unique('open');
const boom = () => {
  throw new Error('boom');
};

onBothTransports('send', (url) => {
  test('resolves without a worker, and the message outlives the timeout', async () => {
    const queue = await idleQueue(url);
    const bridge = bridgeOn(url);
    await bridge.ready();
    expect(await bridge.send(queue, { n: 1 }, { timeout: 500, headers: { a: 'b' } })).toBeUndefined();
    await sleep(600);
    const ran = gate();
    await workerOn(url)
      .handle(queue, (body, ctx) => ran.open([body, ctx.remaining(), ctx.headers.a]))
      .start();
    expect(await ran).toEqual([{ n: 1 }, Infinity, 'b']);
  });

  test('fails with the usual codes', async () => {
    const bridge = bridgeOn(url);
    expect(await failure(bridge.send(unique()))).toMatchObject({ code: 'NO_ROUTE', delivered: 'no' });
    const full = await idleQueue(url, { maxLength: 0 });
    expect(await failure(bridge.send(full))).toMatchObject({ code: 'OVERLOADED', delivered: 'no' });
    expect((await failure(bridge.send(full, 1, { fallback: 1 }))).message).toMatch(/"fallback" needs a reply/);
  });

  test('neither meets nor closes an open breaker', async () => {
    const { bridge, queue } = await pair(url, (fail) => fail && boom());
    for (let n = 0; n < 10; n++) await failure(bridge.call(queue, true));
    await bridge.send(queue, false);
    expect(bridge.health().breakers).toEqual({ [queue]: 'open' });
  });

  test.each([
    [boom, /500 INTERNAL/],
    [() => new ReplyError('No such user', { status: 404 }), /404 REMOTE: No such user/],
    [() => reply('x', { status: 503 }), /503/],
    [() => reply({ error: { code: 'BUSY', message: 'Later' } }, { status: 429 }), /429 BUSY: Later/],
    [() => reply(7n, { status: 409 }), /409/],
    [() => new Response('x', { status: 502 }), /502/],
    [
      async function* () {
        yield 7n;
        boom();
      },
      /500 INTERNAL: Error: boom/,
    ],
  ])('a message whose handler fails is parked (%#)', async (handler, reason) => {
    const { bridge, worker, queue } = await pair(url, handler);
    const parked = next(worker, 'parked');
    await bridge.send(queue, { n: 7 });
    expect(await parked).toMatchObject({ queue, kept: true, reason: expect.stringMatching(reason) });
    const kept = gate();
    await workerOn(url).handle(`stashbridge.parked.${queue}`, kept.open, { declare: false }).start();
    expect(await kept).toEqual({ n: 7 });
  });

  test.each([{ insertId: 7n }, reply(7n, { headers: { a: 'x'.repeat(200_000) } }), Buffer.alloc(2000)])(
    'a result that could not be sent is still a success (%#)',
    async (result) => {
      const { bridge, worker, queue } = await pair(url, () => result, { worker: { maxBodyBytes: 1000 } });
      const ended = next(worker, 'request');
      await bridge.send(queue);
      expect(await ended).toMatchObject({ outcome: 'ok' });
    },
  );
});

onRabbit('send', () => {
  test('writes a persistent message without a reply address, which Nest takes for an event', async () => {
    const queue = await idleQueue(amqpUrl);
    await bridgeOn(amqpUrl).send({ queue, pattern: 'made', dialect: 'nest' }, 1);
    const { properties, content } = await (await rawChannel()).get(queue);
    expect(properties).toMatchObject({ deliveryMode: 2, replyTo: undefined, expiration: undefined });
    expect(JSON.parse(content)).toEqual({ pattern: 'made', data: 1 });
  });

  test('says that the message may have arrived when its confirm does not come', async () => {
    const [queue, proxy] = [await idleQueue(amqpUrl), await proxyTo(amqpUrl)];
    const bridge = bridgeOn(proxy.url);
    await bridge.send(queue);
    proxy.stall();
    expect(await failure(bridge.send(queue, 1, { timeout: 100 }))).toMatchObject({
      code: 'TIMEOUT',
      delivered: 'maybe',
    });
    const cut = failure(bridge.send(queue));
    proxy.cut();
    expect(await cut).toMatchObject({ code: 'UNAVAILABLE', delivered: 'maybe' });
  });

  test('does not wait out its timeout when the broker refuses a later message', async () => {
    const [queue, channel] = [unique(), await rawChannel()];
    await channel.assertQueue(queue);
    await channel.bindQueue(queue, 'amq.topic', ALLOWED);
    const bridge = bridgeOn(asUser('picky'));
    const send = (routingKey) => bridge.send({ exchange: 'amq.topic', routingKey }).catch(({ code }) => code);
    await send(ALLOWED);
    const [taken, refused] = await Promise.all([send(ALLOWED), send('forbidden')]);
    expect([undefined, 'UNAVAILABLE']).toContain(taken);
    expect(refused).toBe('NO_ROUTE');
  });

  test('a message that cannot be parked stays in its queue', async () => {
    const [queue, channel] = [unique('open'), await rawChannel()];
    await channel.assertQueue(queue);
    const worker = workerOn(asUser('limited')).handle(queue, boom);
    await worker.start();
    const parked = next(worker, 'parked');
    await bridgeOn(amqpUrl).send(queue);
    expect((await parked).kept).toBe(false);
    await worker.close({ grace: 0 });
    await expect.poll(async () => (await channel.checkQueue(queue)).messageCount).toBe(1);
  });
});
