import { AmqpConnection } from '@golevelup/nestjs-rabbitmq';
import { expect, onTestFinished, test } from 'vitest';
import { amqpUrl, bridgeOn, collect, onRabbit, unique, workerOn } from '../../support/fixtures.js';

onRabbit('@golevelup/nestjs-rabbitmq', () => {
  async function connect() {
    const quiet = { log() {}, warn() {}, error() {}, debug() {} };
    const connection = new AmqpConnection({ uri: amqpUrl, logger: quiet });
    await connection.init();
    onTestFinished(() => connection.close());
    return connection;
  }

  test('we call its worker, which copies our headers onto its reply', async () => {
    const target = { exchange: 'amq.topic', routingKey: unique() };
    await (await connect()).createRpc(({ give }) => give, { ...target, queue: unique() });
    const bridge = bridgeOn(amqpUrl);
    for (const give of [{ a: 1 }, 'text', undefined])
      expect(await bridge.call(target, { give }, { onProgress() {} })).toEqual(give);
    expect(await collect(bridge.stream(target, { give: 1 }))).toEqual([1]);
  });

  test('it calls our worker, with and without X-Request-ID', async () => {
    const target = { exchange: 'amq.topic', routingKey: unique() };
    await workerOn(amqpUrl)
      .handle(target, (body) => body.give ?? `got ${body}`)
      .start();
    const connection = await connect();
    const ask = (payload, headers) => connection.request({ ...target, payload, headers });
    expect(await ask({ give: { a: 1 } }, { 'X-Request-ID': 'r1' })).toEqual({ a: 1 });
    expect(await Promise.all([ask({ give: 'text' }), ask('text'), ask(5)])).toEqual(['text', 'got text', 'got 5']);
  });
});
