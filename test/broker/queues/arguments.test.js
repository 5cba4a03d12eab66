import { describe, expect, onTestFinished, test } from 'vitest';
import { connectAmqp } from '../../../src/transport/amqp/connection.js';
import { connectMemory } from '../../../src/transport/memory/connection.js';
import { gate, onBothTransports, pair, recordingLogger, unique } from '../../support/fixtures.js';

onBothTransports('a burst of 20 with maxLength 5', (url) => {
  const burst = (bridge, queue) =>
    Array.from({ length: 20 }, (_, n) => bridge.call(queue, n).catch(({ code }) => code));

  test('all succeeds while the worker has room', async () => {
    const { bridge, queue } = await pair(url, () => 'ok', { handle: { maxLength: 5 } });
    expect(await Promise.all(burst(bridge, queue))).toEqual(Array(20).fill('ok'));
  });

  test("is refused past the worker's concurrency and the queue's length", async () => {
    const release = gate();
    const { bridge, queue } = await pair(url, () => release, { handle: { maxLength: 5, concurrency: 3 } });
    const calls = burst(bridge, queue);
    expect(await Promise.all(calls.slice(8))).toEqual(Array(12).fill('OVERLOADED'));
    release.open('ok');
    expect(await Promise.all(calls.slice(0, 8))).toEqual(Array(8).fill('ok'));
  });
});

onBothTransports("a queue's arguments", (url) => {
  /** A queue with these arguments, whose dead letters are collected. */
  async function declare(args) {
    const controller = new AbortController();
    const options = { name: 'test', heartbeat: 5, signal: controller.signal, onClose() {}, onBlocked() {} };
    const connection = await (url.startsWith('memory') ? connectMemory : connectAmqp)(new URL(url), options);
    onTestFinished(() => controller.abort());
    const channel = await connection.openChannel({ confirms: true });
    const [queue, deadQueue] = [unique(), unique()];
    await channel.declareQueue(deadQueue, {});
    const deadLettering = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': deadQueue };
    await channel.declareQueue(queue, { arguments: { ...deadLettering, ...args } });

    async function consume(options, name = queue) {
      const own = await connection.openChannel();
      const got = [];
      await own.consume(name, { ...options }, (delivery) => got.push(delivery));
      return { got, close: () => own.close(), texts: () => got.map(({ body }) => String(body)) };
    }
    const send = (text, more) =>
      new Promise((resolve) =>
        channel.publish('', queue, { body: Buffer.from(text), correlationId: text, ...more }, resolve),
      );
    const sendAll = (...texts) => Promise.all(texts.map((text) => send(text)));
    const dead = await consume({}, deadQueue);
    const deaths = () => dead.got.map(({ body, headers }) => `${body} ${headers['x-first-death-reason']}`);
    return { channel, queue, consume, send, sendAll, dead, deaths };
  }

  test.each([
    [{ 'x-max-length': 2 }, 'routed', ['bb', 'cc'], ['aa maxlen']],
    [{ 'x-max-length-bytes': 5 }, 'routed', ['bb', 'cc'], ['aa maxlen']],
    [{ 'x-max-length-bytes': 5, 'x-overflow': 'reject-publish' }, 'rejected', ['aa', 'bb'], []],
    [{ 'x-max-length': 2, 'x-overflow': 'reject-publish-dlx' }, 'rejected', ['aa', 'bb'], ['cc maxlen']],
    [{ 'x-max-length': 0 }, 'routed', [], ['aa maxlen', 'bb maxlen', 'cc maxlen']],
  ])('%j limits what waits', async (args, third, kept, dropped) => {
    const { sendAll, consume, deaths } = await declare(args);
    expect(await sendAll('aa', 'bb', 'cc')).toEqual(['routed', 'routed', third]);
    await expect.poll(deaths).toEqual(dropped);
    await expect.poll((await consume()).texts).toEqual(kept);
  });

  test.each([{ 'x-max-length': 0 }, { 'x-max-length-bytes': 1 }, { 'x-message-ttl': 0 }])(
    '%j drops nothing that a consumer has room for',
    async (args) => {
      const { sendAll, consume, deaths } = await declare(args);
      const { texts } = await consume({ prefetch: 2 });
      await sendAll('aa', 'bb', 'cc');
      await expect.poll(texts).toEqual(['aa', 'bb']);
      await expect.poll(deaths).toEqual([expect.stringMatching(/^cc /)]);
    },
  );

  test.each([
    [20, '600000'],
    [600_000, '20'],
  ])('the shorter of x-message-ttl %d and expiration %s dead-letters a message', async (ttl, expiration) => {
    const { queue, send, dead } = await declare({ 'x-message-ttl': ttl });
    await send('a', { expiration, replyTo: 'r', headers: { mine: 1 } });
    const death = {
      count: 1,
      reason: 'expired',
      queue,
      exchange: '',
      'routing-keys': [queue],
      'original-expiration': expiration,
    };
    await expect
      .poll(() => dead.got)
      .toMatchObject([{ replyTo: 'r', headers: { mine: 1, 'x-death': [death], 'x-first-death-queue': queue } }]);
    expect(dead.got[0].expiration).toBeUndefined();
  });

  test('a dead letter keeps its routing key, and does not return to the queue that it died in', async () => {
    const args = { 'x-dead-letter-exchange': 'amq.direct', 'x-dead-letter-routing-key': undefined, 'x-max-length': 1 };
    const { channel, queue, sendAll, consume } = await declare(args);
    const other = unique();
    await channel.declareQueue(other, {});
    for (const name of [queue, other]) await channel.bind(name, 'amq.direct', queue);
    await sendAll('a', 'b');
    await expect.poll((await consume({}, other)).texts).toEqual(['a']);
    await expect.poll((await consume()).texts).toEqual(['b']);
  });

  test('x-single-active-consumer serves one consumer, even a busy one, until it leaves', async () => {
    const { sendAll, consume } = await declare({ 'x-single-active-consumer': true });
    const [first, second] = [await consume({ prefetch: 2 }), await consume()];
    await sendAll('a', 'b', 'c');
    await expect.poll(first.texts).toEqual(['a', 'b']);
    expect(second.got).toEqual([]);
    await first.close();
    await expect.poll(second.texts).toEqual(['a', 'b', 'c']);
  });

  test('a consumer with a lower priority gets only what the higher has no room for', async () => {
    const { sendAll, consume } = await declare();
    const [low, high] = [await consume(), await consume({ priority: 1, prefetch: 2 })];
    await sendAll('a', 'b', 'c');
    await expect.poll(() => [high.texts(), low.texts()]).toEqual([['a', 'b'], ['c']]);
  });

  test('x-expires deletes a queue once it has no consumer', async () => {
    const used = await declare({ 'x-expires': 1000 });
    const consumer = await used.consume();
    const unused = await declare({ 'x-expires': 1000 });
    await expect.poll(() => unused.send('a')).toBe('unroutable');
    expect(await used.send('a')).toBe('routed');
    await consumer.close();
    await expect.poll(() => used.send('a')).toBe('unroutable');
  });

  test('a quorum queue counts deliveries, and gives up past x-delivery-limit', async () => {
    const { send, consume, deaths } = await declare({ 'x-queue-type': 'quorum', 'x-delivery-limit': 2 });
    await send('a');
    for (const count of [0, 1, 2]) {
      const { got, close } = await consume();
      await expect.poll(() => got.map(({ headers }) => headers?.['x-delivery-count'] ?? 0)).toEqual([count]);
      await close();
    }
    await expect.poll(deaths).toEqual(['a delivery_limit']);
  });

  test('a queue without a type is a classic one', async () => {
    const { channel } = await declare();
    const queue = unique();
    await channel.declareQueue(queue, { arguments: { 'x-queue-type': 'classic' } });
    await expect(channel.declareQueue(queue, {})).resolves.toBeUndefined();
  });
});

describe('the embedded bus', () => {
  async function warningsFor(handle) {
    const logger = recordingLogger();
    const { bridge, queue } = await pair(`memory://${unique('bus')}`, () => 'ok', { handle, worker: { logger } });
    expect(await bridge.call(queue)).toBe('ok');
    return logger.lines.map(({ level, message }) => `${level} ${message}`);
  }

  test.each([
    [{ queueArguments: { 'x-consumer-timeout': 1000 } }, /does not model the argument "x-consumer-timeout"/],
    [{ queueArguments: { 'x-queue-type': 'stream' } }, /does not model .*"x-queue-type"/],
    [{ queueArguments: { 'x-message-ttl': '1s' } }, /"x-message-ttl", and RabbitMQ may refuse it/],
    [{ queueArguments: { 'x-delivery-limit': 3 } }, /"x-delivery-limit", and RabbitMQ may refuse it/],
    [{ queueType: 'quorum', maxPriority: 5 }, /RabbitMQ refuses maxPriority/],
  ])('serves a queue with %j, and says how it differs from RabbitMQ', async (handle, warning) => {
    expect(await warningsFor(handle)).toEqual([expect.stringMatching(`^warn .*${warning.source}`)]);
  });

  test('says nothing about what it models', async () => {
    expect(await warningsFor({ maxLength: 5, maxPriority: 3, queueArguments: { 'x-message-ttl': 60_000 } })).toEqual(
      [],
    );
  });
});
