import { expect, test } from 'vitest';
import { bridgeOn, failure, idleQueue, onBothTransports, pair, unique, workerOn } from '../../support/fixtures.js';

onBothTransports('backpressure', (url) => {
  test.each([
    ['maxPending', 2, 'OVERLOADED'],
    ['maxPendingPerTarget', 2, 'NO_ROUTE'],
    ['maxUnsentBytes', 250, 'OVERLOADED'],
  ])('%s refuses at once, by name', async (option, limit, otherTarget) => {
    const { bridge, queue } = await pair(url, (body) => body.length, { bridge: { [option]: limit } });
    const body = Buffer.alloc(100);
    const outcomes = await Promise.allSettled(
      [queue, queue, queue, unique()].map((target) => bridge.call(target, body)),
    );
    expect(outcomes).toMatchObject([
      { value: 100 },
      { value: 100 },
      { reason: { code: 'OVERLOADED', delivered: 'no', message: expect.stringContaining(`${option} (${limit})`) } },
      { reason: { code: otherTarget } },
    ]);
    expect(await bridge.call(queue, body)).toBe(100);
  });

  test('more than the socket can take at once all arrives, in order', async () => {
    const seen = [];
    const { bridge, queue } = await pair(url, (body) => seen.push(body[0]), { handle: { concurrency: 1 } });
    const numbers = Array.from({ length: 60 }, (_, n) => n);
    await Promise.all(numbers.map((n) => bridge.call(queue, Buffer.alloc(500_000, n))));
    expect(seen).toEqual(numbers);
  });

  test("a full queue's nack is OVERLOADED", async () => {
    const queue = await idleQueue(url, { maxLength: 1 });
    const bridge = bridgeOn(url);
    void failure(bridge.call(queue));
    expect(await failure(bridge.call(queue))).toMatchObject({ code: 'OVERLOADED', delivered: 'no' });
  });

  test('requireWorker fails fast until the queue has a consumer', async () => {
    const queue = await idleQueue(url);
    const bridge = bridgeOn(url, { requireWorker: true, timeout: 3_600_000 });
    expect(await failure(bridge.call(queue))).toMatchObject({ code: 'NO_WORKERS', delivered: 'no' });
    expect((await failure(bridge.call(unique()))).code).toBe('NO_ROUTE');
    const patientCall = bridge.call(queue, 1, { requireWorker: false });
    await workerOn(url)
      .handle(queue, (n) => n)
      .start();
    expect(await Promise.all([patientCall, bridge.call(queue, 2), bridge.call(queue, 3)])).toEqual([1, 2, 3]);
  });
});
