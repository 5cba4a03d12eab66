import { expect, test } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  failure,
  idleQueue,
  next,
  onRabbit,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';

async function deadLettering(more) {
  const [dead, ran] = [unique(), []];
  const worker = workerOn(amqpUrl).handle(dead, (_body, ctx) => ran.push(ctx.remaining()));
  await worker.start();
  const queueArguments = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': dead, ...more };
  return { worker, ran, queue: await idleQueue(amqpUrl, { queueArguments }) };
}

onRabbit('a dead-lettered request', () => {
  test.each([false, true])('never runs after its deadline (its bridge has closed: %s)', async (closed) => {
    const { worker, ran, queue } = await deadLettering();
    const bridge = bridgeOn(amqpUrl);
    await Promise.all([bridge.ready(), worker.pause()]);
    await failure(bridge.call(queue, 1, { timeout: 100 }));
    if (closed) await bridge.close();
    const ended = next(worker, 'request');
    await worker.resume();
    expect([(await ended).outcome, ran]).toEqual(['expired', []]);
  });

  test('from a delay queue runs with the time that it has left', async () => {
    const { ran, queue } = await deadLettering({ 'x-message-ttl': 50 });
    expect(await bridgeOn(amqpUrl).call(queue, 1, { timeout: 10_000 })).toBe(1);
    expect(ran[0]).toBeLessThan(10_000);
  });

  test("from another library's caller never runs after its expiration", async () => {
    const { worker, ran, queue } = await deadLettering();
    const ended = next(worker, 'request');
    (await rawChannel()).sendToQueue(queue, Buffer.from('1'), { expiration: '1', replyTo: unique() });
    expect([(await ended).outcome, ran]).toEqual(['expired', []]);
  });

  test('that nobody waits for runs, as in a delay queue', async () => {
    const { ran, queue } = await deadLettering();
    (await rawChannel()).sendToQueue(queue, Buffer.from('1'), { expiration: '1' });
    await expect.poll(() => ran).toEqual([Infinity]);
  });
});
