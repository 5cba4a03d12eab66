import { expect, onTestFinished, test, vi } from 'vitest';
import { failure, gate, pair, recordingLogger, unique } from '../../support/fixtures.js';

test.each(['deadline', 'abort'])(
  'handlers that hang past their %s are logged once, counted, and end readiness',
  async (how) => {
    const [logger, release, controller] = [recordingLogger(), gate(), new AbortController()];
    const { bridge, worker, queue } = await pair(`memory://${unique()}`, () => release, {
      worker: { logger },
      handle: { concurrency: 2 },
    });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance', 'Date'] });
    onTestFinished(() => vi.useRealTimers());
    const gauge = async () =>
      (await worker.registry.getSingleMetric('stashbridge_worker_overdue_requests').get()).values[0].value;
    async function hang() {
      const options = how === 'abort' ? { timeout: 600_000, signal: controller.signal } : { timeout: 1000 };
      const call = failure(bridge.call(queue, 1, { ...options, headers: { 'x-request-id': 'r1' } }));
      await vi.advanceTimersByTimeAsync(1000);
      return { call };
    }
    const calls = [await hang(), await hang()];
    controller.abort();
    await Promise.all(calls.map(({ call }) => call));

    await vi.advanceTimersByTimeAsync(28_000);
    expect([await gauge(), worker.health().ready, logger.lines]).toEqual([0, true, []]);
    await vi.advanceTimersByTimeAsync(60_000);
    expect([await gauge(), worker.health()]).toMatchObject([
      2,
      { ready: false, reason: expect.stringContaining('overdue') },
    ]);
    expect(logger.lines).toMatchObject(
      Array(2).fill({ queue, requestId: 'r1', message: expect.stringContaining('still running') }),
    );

    release.open();
    await vi.advanceTimersByTimeAsync(10);
    expect([await gauge(), worker.health().ready]).toEqual([0, true]);
  },
);
