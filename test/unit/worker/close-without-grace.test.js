import { expect, onTestFinished, test, vi } from 'vitest';
import { failure, gate, never, pair, unique } from '../../support/fixtures.js';

test('close({ grace: 0 }) needs no timer, so it ends under fake timers beside a stub that never answers', async () => {
  vi.useFakeTimers();
  const started = gate();
  const { bridge, worker, queue } = await pair(`memory://${unique()}`, () => started.open() ?? never());
  onTestFinished(() => vi.useRealTimers());
  const call = failure(bridge.call(queue));
  await started;
  await bridge.close({ grace: 0 });
  await worker.close({ grace: 0 });
  expect((await call).code).toBe('CLOSED');
});
