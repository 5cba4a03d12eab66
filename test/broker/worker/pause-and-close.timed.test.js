import { expect, test, vi } from 'vitest';
import { gate, never, onBothTransports, pair, patient, workerOn } from '../../support/fixtures.js';

onBothTransports('a worker', (url) => {
  test('pauses and resumes', async () => {
    const handler = vi.fn(() => 'done');
    const { bridge, worker, queue } = await pair(url, handler);
    await worker.pause();
    expect(worker.health()).toMatchObject({ ready: false, reason: 'the worker is paused' });
    const call = bridge.call(queue, 'x');
    await expect
      .poll(() => bridge.call(queue, 1, { requireWorker: true }).catch((error) => error.code))
      .toBe('NO_WORKERS');
    expect(handler).not.toHaveBeenCalled();
    await worker.resume();
    expect([await call, worker.health().ready]).toEqual(['done', true]);
  });

  test('finishes what it can within the grace, and hands the rest to another worker', async () => {
    const { handler, started, aborted } = patient();
    const release = gate();
    const { bridge, worker, queue } = await pair(url, (slow, ctx) => (slow ? handler(slow, ctx) : release));
    const calls = [bridge.call(queue, false), bridge.call(queue, true)];
    await started;
    const closed = worker.close({ grace: 500 });
    release.open('finished');
    await closed;
    expect((await aborted).message).toMatch(/closing/);
    await workerOn(url)
      .handle(queue, (_slow, { redelivered }) => ({ redelivered }))
      .start();
    expect(await Promise.all(calls)).toEqual(['finished', { redelivered: true }]);
  });

  test('acks finished requests without acking an earlier one that is still running', async () => {
    const { bridge, worker, queue } = await pair(url, (n) => (n === 3 ? never() : n), { handle: { concurrency: 4 } });
    const calls = Array.from({ length: 20 }, (_, n) => bridge.call(queue, n));
    await Promise.all(calls.toSpliced(3, 1));
    await worker.close({ grace: 0 });
    const again = vi.fn((n) => n);
    await workerOn(url).handle(queue, again).start();
    await Promise.all([calls[3], bridge.call(queue, 'last')]);
    expect(again.mock.calls.map(([n]) => n)).toEqual([3, 'last']);
  });
});
