import { expect, test } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  gate,
  idleQueue,
  next,
  onBothTransports,
  onRabbit,
  pair,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { cli } from '../../support/gateway.js';

const keyOf = (_body, ctx) => ctx.routingKey;

/** A worker whose handler is bound to `users.*`. */
async function setUp(url, handler, options) {
  const [exchange, queue] = [unique('x'), unique()];
  const worker = workerOn(url).handle({ exchange, routingKey: 'users.*' }, handler, { queue, ...options });
  await worker.start();
  return { worker, queue, bridge: bridgeOn(url), to: (routingKey) => ({ exchange, routingKey }) };
}

onBothTransports('ctx.routingKey', (url) => {
  test('tells apart the keys that one binding matches', async () => {
    const { bridge, to } = await setUp(url, keyOf);
    const keys = ['users.get', 'users.delete', 'users.é'];
    expect(await Promise.all(keys.map((key) => bridge.call(to(key))))).toEqual(keys);
  });

  test("is the queue's name for a queue target, in a pack too", async () => {
    const { bridge, queue } = await pair(url, keyOf, { handle: { pack: true } });
    for (let round = 0; round < 3; round++)
      expect(new Set(await Promise.all(Array.from({ length: 30 }, () => bridge.call(queue))))).toEqual(
        new Set([queue]),
      );
  });

  test('outlasts two dead-letterings, and is not passed on with the headers', async () => {
    const [last, other] = [unique(), unique()];
    const deadLetterTo = (queue) => ({
      'x-message-ttl': 10,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': queue,
    });
    const second = await idleQueue(url, { queueArguments: deadLetterTo(last) });
    const { worker, bridge, to } = await setUp(url, keyOf, { queueArguments: deadLetterTo(second) });
    await worker.close();
    await workerOn(url)
      .handle(last, async (_body, { routingKey, headers }) => [routingKey, await bridge.call(other, 1, { headers })])
      .handle(other, keyOf)
      .start();
    expect(await bridge.call(to('users.get'))).toEqual(['users.get', other]);
  });
});

onRabbit('ctx.routingKey', () => {
  test('outlasts parking and a replay', async () => {
    const keys = [];
    const { worker, bridge, queue, to } = await setUp(amqpUrl, (_body, ctx) => {
      if (keys.push(ctx.routingKey) === 1) throw new Error('not yet');
    });
    await Promise.all([next(worker, 'parked'), bridge.send(to('users.delete'))]);
    await cli(['parked', queue, '--replay', '--url', amqpUrl]);
    await expect.poll(() => keys).toEqual(['users.delete', 'users.delete']);
  });

  test("is the queue's name after the replay of a request that was parked without its key", async () => {
    const [seen, channel] = [gate(), await rawChannel()];
    const { queue } = await pair(amqpUrl, (_body, ctx) => seen.open(ctx.routingKey));
    await channel.assertQueue(`stashbridge.parked.${queue}`);
    channel.sendToQueue(`stashbridge.parked.${queue}`, Buffer.from('1'));
    await cli(['parked', queue, '--replay', '--url', amqpUrl]);
    expect(await seen).toBe(queue);
  });

  test('outlasts a retry loop through a delay queue', async () => {
    const [keys, delay, channel] = [[], unique(), await rawChannel()];
    const handler = (_body, ctx) => {
      if (keys.push(ctx.routingKey) < 4) throw new Error('not yet');
    };
    const queueArguments = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': delay };
    const { queue, to } = await setUp(amqpUrl, handler, { queueArguments });
    await channel.assertQueue(delay, { messageTtl: 10, deadLetterExchange: '', deadLetterRoutingKey: queue });
    channel.publish(to().exchange, 'users.get', Buffer.from('1'));
    await expect.poll(() => keys).toEqual(Array(4).fill('users.get'));
  });
});
