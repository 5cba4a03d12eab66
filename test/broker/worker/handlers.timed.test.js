import { setTimeout as sleep } from 'node:timers/promises';
import { ReplyError } from 'stashbridge';
import { expect, test, vi } from 'vitest';
import { bridgeOn, failure, gate, never, onBothTransports, pair, unique, workerOn } from '../../support/fixtures.js';

onBothTransports('handlers', (url) => {
  test('middleware runs in order around them, and can replace the body, hand things on, or refuse', async () => {
    const trail = [];
    const { bridge, worker, queue } = await pair(url, (body, ctx) => `${body} for ${ctx.locals.user}`);
    worker
      .use((_body, ctx, next) => next().finally(() => trail.push(ctx.target)))
      .use(async (body, ctx, next) => {
        if (!ctx.headers.user) throw new ReplyError('Who are you?', { status: 401 });
        ctx.locals.user = ctx.headers.user;
        return `${await next(body.trim())}!`;
      });
    expect(await bridge.call(queue, ' tea ', { headers: { user: 'Ada' } })).toBe('tea for Ada!');
    expect((await failure(bridge.call(queue, 'tea'))).status).toBe(401);
    expect(trail).toEqual([queue, queue]);
  });

  async function batchPair(handler, options) {
    const queue = unique();
    const worker = workerOn(url).handleBatch(queue, handler, options);
    await worker.start();
    return { queue, worker, bridge: bridgeOn(url, { breaker: false }) };
  }

  test('a full batch runs once, and gives each caller its own result or error', async () => {
    const handler = vi.fn((numbers) =>
      numbers.map((n) => (n === 2 ? new ReplyError('Not 2', { status: 422 }) : n * 10)),
    );
    const { bridge, queue } = await batchPair(handler, { size: 3, wait: 3_600_000 });
    const outcomes = await Promise.all(
      [1, 2, 3, 4, 5, 6].map((n) => bridge.call(queue, n).catch((error) => error.status)),
    );
    expect(outcomes).toEqual([10, 422, 30, 40, 50, 60]);
    expect(handler.mock.calls.map(([numbers]) => numbers)).toEqual([
      [1, 2, 3],
      [4, 5, 6],
    ]);
  });

  test('a batch that is not full runs after its wait, and fails as a whole if its results do not line up', async () => {
    const { bridge, queue } = await batchPair((bodies) => bodies.filter(Boolean), { size: 10, wait: 5 });
    expect(await bridge.call(queue, 1)).toBe(1);
    expect((await failure(bridge.call(queue, 0))).remote.code).toBe('INTERNAL');
  });

  test('a request that expires while its batch fills is left out', async () => {
    const handler = vi.fn((bodies) => bodies);
    const { bridge, queue } = await batchPair(handler, { size: 2, wait: 3_600_000 });
    await bridge.ready();
    await failure(bridge.call(queue, 'stale', { timeout: 500 }));
    await sleep(100);
    expect(await bridge.call(queue, 'fresh')).toBe('fresh');
    expect(handler.mock.calls.map(([bodies]) => bodies)).toEqual([['fresh']]);
  });

  test('a rate limit never starts more than its limit in an interval, and keeps order', async () => {
    const starts = [];
    const { bridge, queue } = await pair(url, (n) => starts.push([n, performance.now()]), {
      handle: { rateLimit: { limit: 3, interval: 50 } },
    });
    const numbers = Array.from({ length: 10 }, (_, n) => n);
    await Promise.all(numbers.map((n) => bridge.call(queue, n)));
    expect(starts.map(([n]) => n)).toEqual(numbers);
    for (let n = 3; n < 10; n++) expect(starts[n][1] - starts[n - 3][1]).toBeGreaterThanOrEqual(50);
  });

  test('a request that expires while it waits for its turn never starts', async () => {
    const handler = vi.fn();
    const { bridge, worker, queue } = await pair(url, handler, {
      handle: { rateLimit: { limit: 1, interval: 3_600_000 } },
    });
    await bridge.call(queue);
    expect((await failure(bridge.call(queue, 1, { timeout: 100 }))).code).toBe('TIMEOUT');
    await expect.poll(() => worker.stats().active).toBe(0);
    expect(handler).toHaveBeenCalledOnce();
  });

  test('a call made with ctx inherits the time left and the cancellation', async () => {
    const [started, aborted] = [gate(), gate()];
    const inner = await pair(
      url,
      (how, ctx) => {
        if (how !== 'wait') return ctx.remaining();
        ctx.signal.addEventListener('abort', aborted.open);
        return never(started.open());
      },
      { bridge: { timeout: 2000 } },
    );
    const { bridge, queue } = await pair(url, (how, ctx) =>
      inner.bridge.call(inner.queue, how, how === 'capped' ? { ctx, timeout: 5000 } : ctx),
    );
    expect(await bridge.call(queue, 'plain', { timeout: 60_000 })).toSatisfy((ms) => ms > 30_000 && ms <= 60_001);
    expect(await bridge.call(queue, 'capped', { timeout: 60_000 })).toBeLessThanOrEqual(5000);
    const controller = new AbortController();
    const call = failure(bridge.call(queue, 'wait', { signal: controller.signal, timeout: 3_600_000 }));
    await started;
    controller.abort();
    await Promise.all([call, aborted]);
    expect((await failure(bridge.call(queue, 'wait', { timeout: 300 }))).code).toBe('TIMEOUT');
  });
});
