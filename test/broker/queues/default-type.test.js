import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, failure, onRabbit, pair, rawChannel, unique, workerOn } from '../../support/fixtures.js';

const url = `${amqpUrl}/quorum`;
const echo = (body) => body;

onRabbit('a vhost whose default queue type is quorum', () => {
  /** The broker accepts a declaration only if it matches the queue. */
  const redeclare = async (queue, args) => (await rawChannel(url)).assertQueue(queue, { arguments: args });

  test('has a classic reply queue', async () => {
    const channel = await rawChannel(url);
    const { queue } = await channel.assertQueue('', { exclusive: true, durable: false });
    void failure(bridgeOn(url).call(queue));
    const { properties } = await new Promise((resolve) => channel.consume(queue, resolve, { noAck: true }));
    const found = await redeclare(properties.replyTo, { 'x-queue-type': 'classic', 'x-expires': 300_000 });
    expect(found.consumerCount).toBe(1);
  });

  test("gives a handler's queue that type, and serves calls and their cancellation", async () => {
    const controller = new AbortController();
    let signal;
    const handler = (body, ctx) => {
      if (body !== 'wait') return body;
      signal = ctx.signal;
      controller.abort();
      return new Promise((resolve) => signal.addEventListener('abort', resolve));
    };
    const { bridge, queue } = await pair(url, handler);
    expect(await bridge.call(queue, 1)).toBe(1);
    await failure(bridge.call(queue, 'wait', { signal: controller.signal, timeout: 3_600_000 }));
    await expect.poll(() => signal.aborted).toBe(true);
    expect((await redeclare(queue, { 'x-queue-type': 'quorum' })).consumerCount).toBe(1);
  });

  test('opens a queue that was declared with a limit and no type', async () => {
    const { queue } = await redeclare(unique(), { 'x-max-length': 5, 'x-overflow': 'reject-publish' });
    await workerOn(url).handle(queue, echo, { maxLength: 5 }).start();
    expect(await bridgeOn(url).call(queue, 1)).toBe(1);
  });

  test("serves maxPriority with queueType: 'classic'", async () => {
    const { bridge, queue } = await pair(url, echo, { handle: { maxPriority: 5, queueType: 'classic' } });
    expect(await bridge.call(queue, 1, { priority: 3 })).toBe(1);
  });
});

onRabbit('priorities on a quorum queue', () => {
  test.each([
    ['/quorum', { maxPriority: 5 }, "the broker's default queue type is quorum"],
    ['/quorum', { queueArguments: { 'x-max-priority': 5 } }, "the broker's default queue type is quorum"],
    ['', { maxPriority: 5, queueType: 'quorum' }, 'this is a quorum queue'],
  ])('at %j with %j fail start(), which says why', async (vhost, options, reason) => {
    const worker = workerOn(amqpUrl + vhost).handle(unique(), echo, options);
    const { message } = await failure(worker.start());
    expect(message).toContain(
      `maxPriority (x-max-priority) needs a classic queue, but ${reason}; set queueType: 'classic' or leave out maxPriority`,
    );
  });
});
