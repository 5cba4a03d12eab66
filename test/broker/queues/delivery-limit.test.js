import { expect, test } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  never,
  onBothTransports,
  onRabbit,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { until } from '../../support/processes.js';

const QUORUM = { 'x-queue-type': 'quorum' };
const numbers = (count) => Array.from({ length: count }, (_, n) => n);

/** Starts one worker after another, and closes each once it holds `count` requests. */
async function deploy(times, url, queue, options, count) {
  for (let done = 0; done < times; done++) {
    const worker = workerOn(url).handle(queue, never, options);
    await worker.start();
    await until(() => worker.stats().active === count);
    await worker.close({ grace: 0 });
  }
}

async function expectToRunOnce(url, queue, options, bodies) {
  const seen = [];
  const worker = workerOn(url).handle(queue, (body, { redelivered }) => seen.push([body, redelivered]), options);
  await worker.start();
  await until(() => seen.length >= bodies.length);
  await worker.close();
  expect(seen.sort(([a], [b]) => a - b)).toEqual(bodies.map((body) => [body, true]));
}

onBothTransports('a quorum queue', (url) => {
  test.each([{}, { rateLimit: { limit: 1, interval: 60_000 } }])(
    'keeps its messages through 25 deploys (%j)',
    async (more) => {
      const [queue, options, bridge] = [unique(), { queueType: 'quorum' }, bridgeOn(url)];
      await deploy(1, url, queue, options, 0);
      await Promise.all(numbers(10).map((n) => bridge.send(queue, n)));
      await deploy(25, url, queue, { ...options, ...more }, 10);
      await expectToRunOnce(url, queue, options, numbers(10));
    },
    60_000,
  );
});

onRabbit('a quorum queue that an operator has declared', () => {
  /** Has a plain consumer take the queue's one message and close its channel. */
  async function requeue(times, queue) {
    for (let done = 0; done < times; done++) {
      const channel = await rawChannel();
      await until(() => channel.get(queue));
      await channel.close();
    }
  }

  test.each([{}, { declare: false }])('keeps its message through deploys (%j)', async (options) => {
    const queue = unique();
    await (await rawChannel()).assertQueue(queue, { arguments: QUORUM });
    await bridgeOn(amqpUrl).send(queue, 0);
    await requeue(18, queue);
    await deploy(5, amqpUrl, queue, options, 1);
    await expectToRunOnce(amqpUrl, queue, options, [0]);
  });

  test.each([3, 20, 22])('keeps to its own limit of %i', async (limit) => {
    const [queue, dead, channel] = [unique(), unique(), await rawChannel()];
    await channel.assertQueue(dead);
    const own = { 'x-delivery-limit': limit, 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': dead };
    await channel.assertQueue(queue, { arguments: { ...QUORUM, ...own } });
    await bridgeOn(amqpUrl).send(queue, 0);
    await requeue(limit - 1, queue);
    await deploy(2, amqpUrl, queue, {}, 1);
    await expect.poll(async () => (await channel.checkQueue(dead)).messageCount).toBe(1);
  });
});
