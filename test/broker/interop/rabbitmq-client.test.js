import { Connection } from 'rabbitmq-client';
import { expect, onTestFinished, test } from 'vitest';
import { amqpUrl, bridgeOn, onRabbit, pair, unique } from '../../support/fixtures.js';

onRabbit('rabbitmq-client', () => {
  const bodies = [{ a: 1 }, 'text', Buffer.from([0, 255])];
  function connect() {
    const connection = new Connection(amqpUrl.replace('//', '//guest:guest@'));
    onTestFinished(() => connection.unsafeDestroy());
    return connection;
  }

  test('we call its worker', async () => {
    const queue = unique();
    const consumer = connect().createConsumer({ queue, queueOptions: { durable: true } }, (request, answer) =>
      answer(request.body),
    );
    onTestFinished(() => consumer.close());
    await new Promise((resolve) => consumer.on('ready', resolve));
    const bridge = bridgeOn(amqpUrl);
    for (const body of bodies) expect(await bridge.call(queue, body)).toEqual(body);
  });

  test('two of its callers, whose correlation ids collide, call our worker', async () => {
    const { queue } = await pair(amqpUrl, (body) => body);
    const clients = [connect().createRPCClient(), connect().createRPCClient()];
    for (const client of clients) onTestFinished(() => client.close());
    for (const body of bodies) {
      const replies = await Promise.all([clients[0].send(queue, body), clients[1].send(queue, { other: true })]);
      expect(replies.map((each) => each.body)).toEqual([body, { other: true }]);
    }
  });
});
