import { expect, onTestFinished, test } from 'vitest';
import { bridgeOn, idleQueue, onBothTransports, pair, workerOn } from '../../support/fixtures.js';

function stepClock(ms) {
  const { now } = Date;
  Date.now = () => now() + ms;
  onTestFinished(() => {
    Date.now = now;
  });
}

const remaining = (_body, ctx) => ctx.remaining();

onBothTransports('a wall clock that is set while requests are on their way', (url) => {
  test.each([60_000, 10_000, -60_000])('by %i ms leaves them and later ones their time', async (step) => {
    const { bridge, worker, queue } = await pair(url, remaining);
    const call = () => bridge.call(queue, 1, { timeout: 15_000 });
    await call();
    // The second step follows the worker's question about the first.
    for (let round = 0; round < 2; round++) {
      await worker.pause();
      const before = [call(), call()];
      await bridge.send(await idleQueue(url), 'a round trip');
      stepClock(step);
      const after = call();
      await worker.resume();
      for (const left of await Promise.all([...before, after]))
        expect(left).toSatisfy((ms) => ms > 8000 && ms <= 15_000);
    }
  });

  test('does not cost a request whose worker starts afterwards', async () => {
    const queue = await idleQueue(url);
    const bridge = bridgeOn(url);
    await bridge.ready();
    const call = bridge.call(queue, 1);
    await bridge.send(await idleQueue(url), 'a round trip');
    stepClock(60_000);
    await workerOn(url).handle(queue, remaining).start();
    expect(await call).toBeGreaterThan(8000);
  });
});
