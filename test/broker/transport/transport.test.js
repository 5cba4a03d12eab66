import { expect, onTestFinished, test, vi } from 'vitest';
import { connectAmqp } from '../../../src/transport/amqp/connection.js';
import { connectMemory } from '../../../src/transport/memory/connection.js';
import { gate, onBothTransports, unique } from '../../support/fixtures.js';

onBothTransports('a transport', (url) => {
  async function connect(onClose = () => {}) {
    const controller = new AbortController();
    const options = { name: 'test', heartbeat: 5, signal: controller.signal, onClose, onBlocked() {} };
    const connection = await (url.startsWith('memory') ? connectMemory : connectAmqp)(new URL(url), options);
    onTestFinished(() => controller.abort());
    return { connection, destroy: () => controller.abort() };
  }

  async function withQueue(args, onClose) {
    const { connection } = await connect();
    const channel = await connection.openChannel({ confirms: true, onClose });
    const queue = unique();
    await channel.declareQueue(queue, { arguments: args });
    const publish = (text, more, exchange = '', key = queue) =>
      new Promise((resolve) =>
        channel.publish(exchange, key, { body: Buffer.from(text), correlationId: text, ...more }, resolve),
      );
    return { connection, channel, queue, publish };
  }

  async function consume(channel, queue, options = {}) {
    const got = [];
    const stop = await channel.consume(queue, options, (delivery) => got.push(delivery));
    return { got, stop, texts: () => got.map(({ body }) => String(body)) };
  }

  test('carries a body and its properties', async () => {
    const { channel, queue, publish } = await withQueue();
    const properties = {
      contentType: 'text/plain',
      replyTo: 'r',
      expiration: '60000',
      headers: { a: [1, { b: 'é' }] },
    };
    expect(await publish('hi', properties)).toBe('routed');
    const { got } = await consume(channel, queue);
    await expect
      .poll(() => got)
      .toMatchObject([{ ...properties, body: Buffer.from('hi'), correlationId: 'hi', redelivered: false }]);
  });

  test('tells routed, unroutable and rejected messages apart', async () => {
    const { publish } = await withQueue({ 'x-max-length': 1, 'x-overflow': 'reject-publish' });
    const results = await Promise.all([publish('a'), publish('b', {}, '', unique()), publish('c')]);
    expect(results).toEqual(['routed', 'unroutable', 'rejected']);
  });

  test('delivers by priority, then in order, and drops what has expired', async () => {
    const { channel, queue, publish } = await withQueue({ 'x-max-priority': 5 });
    await Promise.all([
      publish('gone', { expiration: '0' }),
      publish('a'),
      publish('b'),
      publish('urgent', { priority: 5 }),
    ]);
    const { texts } = await consume(channel, queue);
    await expect.poll(texts).toEqual(['urgent', 'a', 'b']);
  });

  test('holds back beyond the prefetch, and redelivers what a closed channel had not acked', async () => {
    const { connection, channel, queue, publish } = await withQueue();
    await Promise.all(['a', 'b', 'c', 'd', 'e'].map((text) => publish(text)));
    const other = await connection.openChannel();
    const first = await consume(other, queue, { prefetch: 2 });
    await expect.poll(first.texts).toEqual(['a', 'b']);
    other.ack(first.got[1].tag, true);
    await expect.poll(first.texts).toEqual(['a', 'b', 'c', 'd']);
    await other.close();
    await expect.poll(() => channel.count(queue)).toMatchObject({ consumers: 0 });
    const second = await consume(channel, queue);
    await expect.poll(second.texts).toEqual(['c', 'd', 'e']);
    expect(second.got.map(({ redelivered }) => redelivered)).toEqual([true, true, false]);
  });

  test.each([
    ['direct', 'a.b', { 'a.b': true, a: false }],
    ['fanout', 'x', { '': true, y: true }],
    ['topic', 'a.*', { 'a.b': true, a: false, 'a.b.c': false }],
    ['topic', 'a.#.z', { 'a.z': true, 'a.b.c.z': true, 'a.b': false }],
    ['topic', '#', { '': true, 'a.b': true }],
  ])('routes through a %s exchange bound with %j', async (type, binding, expected) => {
    const { channel, queue, publish } = await withQueue();
    const exchange = unique('x');
    await channel.declareExchange(exchange, type);
    await channel.bind(queue, exchange, binding);
    for (const [key, routed] of Object.entries(expected)) {
      expect([key, await publish('m', {}, exchange, key)]).toEqual([key, routed ? 'routed' : 'unroutable']);
    }
  });

  test.each([
    ['a missing exchange', 404, ({ publish }) => void publish('m', {}, unique('x'))],
    ['a missing queue', 404, ({ channel }) => channel.count(unique())],
    [
      'a queue declared differently',
      406,
      ({ channel, queue }) => channel.declareQueue(queue, { arguments: { 'x-max-length': 1 } }),
    ],
    ['a deleted queue', 404, ({ channel, queue }) => consume(channel, queue).then(() => channel.deleteQueue(queue))],
  ])('closes the channel, and only that, over %s', async (_title, code, act) => {
    const closed = gate();
    const setup = await withQueue(undefined, closed.open);
    await act(setup)?.catch(() => {});
    expect(await closed).toMatchObject({ code });
    expect(setup.channel.open).toBe(false);
    expect((await setup.connection.openChannel()).open).toBe(true);
  });

  test('a destroyed connection says so once, and takes its exclusive queues along', async () => {
    const onClose = vi.fn();
    const { connection, destroy } = await connect(onClose);
    const queue = unique();
    await (await connection.openChannel()).declareQueue(queue, { exclusive: true });
    destroy();
    const { publish } = await withQueue();
    await expect.poll(() => publish('m', {}, '', queue)).toBe('unroutable');
    expect(onClose).toHaveBeenCalledOnce();
  });
});
