import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, onBothTransports, onRabbit, pair, unique, workerOn } from '../../support/fixtures.js';

onBothTransports('calls', (url) => {
  test('10,000 concurrent calls, answered out of order by two workers, each get their own reply', async () => {
    const queue = unique();
    const answeredBy = new Set();
    const order = [];
    for (const name of ['one', 'two']) {
      const handler = async ({ n }) => {
        await new Promise((resolve) => setTimeout(resolve, (n * 7) % 13));
        answeredBy.add(name);
        return { n };
      };
      await workerOn(url).handle(queue, handler, { concurrency: 500 }).start();
    }
    const bridge = bridgeOn(url, { timeout: 25_000 });
    const numbers = Array.from({ length: 10_000 }, (_, n) => n);
    const replies = await Promise.all(numbers.map((n) => bridge.call(queue, { n }).finally(() => order.push(n))));
    expect(replies.map(({ n }) => n)).toEqual(numbers);
    expect(order).not.toEqual(numbers);
    expect(answeredBy.size).toBe(2);
    expect(bridge.stats()).toMatchObject({ pending: 0, unsentBytes: 0, lateReplies: 0 });
  });
});

onRabbit('an overload on default settings', () => {
  test('is not seen in a burst of 10,000 that fits its timeout', async () => {
    const { bridge, queue } = await pair(amqpUrl, (n) => n, { bridge: { timeout: 25_000 } });
    const calls = [];
    while (calls.length < 10_000) if (calls.push(bridge.call(queue, calls.length)) % 500 === 0) await sleep(10);
    expect((await Promise.all(calls)).at(-1)).toBe(9999);
  });
});
