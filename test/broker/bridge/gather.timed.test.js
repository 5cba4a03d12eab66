import { setTimeout as sleep } from 'node:timers/promises';
import { ReplyError } from 'stashbridge';
import { expect, test } from 'vitest';
import { bridgeOn, failure, never, onBothTransports, unique, workerOn } from '../../support/fixtures.js';

onBothTransports('gather', (url) => {
  async function quoters(...handlers) {
    const target = { exchange: unique('x') };
    const worker = workerOn(url);
    const queues = handlers.map(() => unique());
    for (const [index, handler] of handlers.entries())
      worker.handle(target, handler, { queue: queues[index], exchangeType: 'fanout' });
    await worker.start();
    return { target, worker, bridge: bridgeOn(url, { timeout: 3_600_000 }) };
  }

  test('ends at its count with bodies and errors, and cancels the rest', async () => {
    const refuse = () => Promise.reject(new ReplyError('No', { status: 409 }));
    const { target, worker, bridge } = await quoters(
      (n) => n * 2,
      refuse,
      (_n, { signal }) => sleep(3_600_000, 0, { signal }),
    );
    const answers = await bridge.gather(target, 4, { count: 2 });
    expect(answers).toHaveLength(2);
    expect(answers).toEqual(
      expect.arrayContaining([{ body: 8 }, { error: expect.objectContaining({ code: 'REMOTE', status: 409 }) }]),
    );
    await expect.poll(() => worker.stats().active).toBe(0);
  });

  test('ends after a quiet period, or at the deadline with what it has', async () => {
    const { target, bridge } = await quoters((answer) => answer || never(), never);
    expect(await bridge.gather(target, 1, { quiet: 20 })).toEqual([{ body: 1 }]);
    expect(await bridge.gather(target, 2, { count: 2, timeout: 1000 })).toEqual([{ body: 2 }]);
    expect(await bridge.gather(target, 0, { timeout: 50 })).toEqual([]);
  });

  test('fails as a whole when it cannot be sent', async () => {
    const bridge = bridgeOn(url);
    expect((await failure(bridge.gather({ exchange: unique() }))).code).toBe('NO_ROUTE');
    expect(await failure(bridge.gather({ exchange: 'x' }, 1, { count: 0 }))).toMatchObject({
      code: 'INVALID_REQUEST',
      message: expect.stringContaining('"count"'),
    });
  });
});
