import { expect, test, vi } from 'vitest';
import { Bridge } from '../../../src/bridge/bridge.js';
import {
  amqpUrl,
  bridgeOn,
  failure,
  idleQueue,
  never,
  onBothTransports,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';

const timeout = 2500;

onBothTransports('the first timeout of a bridge', (url) => {
  test('says that no worker is consuming, and is counted by its reason', async () => {
    const [queue, bridge] = [await idleQueue(url), bridgeOn(url)];
    await bridge.ready();
    expect(await failure(bridge.call(queue, 1, { timeout }))).toMatchObject({
      code: 'TIMEOUT',
      reason: 'no_workers',
      message: `Call to "${queue}" failed: no reply within 2500 ms; no worker is consuming the queue`,
    });
    expect(await bridge.registry.metrics()).toContain(
      `stashbridge_timeouts_total{target="${queue}",reason="no_workers"} 1`,
    );
  });

  test('tells a slow handler from a backlog, with one look for all the calls of a target', async () => {
    const [slow, full] = [await pair(url, never), await pair(url, never, { handle: { concurrency: 2 } })];
    const looks = vi.spyOn(Bridge.coreOf('test', full.bridge).link, 'withChannel');
    const [alone, ...queued] = await Promise.all([
      failure(slow.bridge.call(slow.queue, 1, { timeout })),
      ...Array.from({ length: 30 }, () => failure(full.bridge.call(full.queue, 1, { timeout }))),
    ]);
    expect(alone).toMatchObject({ reason: 'slow_handler', message: expect.stringContaining('nothing was waiting') });
    const backlog = { reason: 'backlog', message: expect.stringContaining('28 requests were waiting for 1 worker') };
    expect(queued).toMatchObject(Array(30).fill(backlog));
    expect(looks.mock.calls.length).toBeLessThan(5);
  });

  test('has no reason behind an exchange', async () => {
    const target = { exchange: unique('exchange'), routingKey: 'a' };
    await workerOn(url).handle(target, never).start();
    const error = await failure(bridgeOn(url).call(target, 1, { timeout }));
    expect([error.code, error.reason]).toEqual(['TIMEOUT', undefined]);
  });

  test('is not looked for while calls are answered in good time', async () => {
    const { bridge, queue } = await pair(url, (body) => body);
    const looks = vi.spyOn(Bridge.coreOf('test', bridge).link, 'withChannel');
    for (let n = 0; n < 50; n++) await bridge.call(queue, n);
    expect(looks).not.toHaveBeenCalled();
  });
});

onRabbit('a timeout', () => {
  test('has its reason with a worker in another language', async () => {
    const [queue, channel] = [unique(), await rawChannel()];
    await channel.assertQueue(queue);
    await channel.consume(queue, () => {});
    expect((await failure(bridgeOn(amqpUrl).call(queue, 1, { timeout }))).reason).toBe('slow_handler');
  });

  test('does not blame the broker when this process was too busy to read its answer', async () => {
    const { bridge, queue } = await pair(amqpUrl, never);
    const { link } = Bridge.coreOf('test', bridge);
    const { withChannel } = link;
    const deadline = performance.now() + timeout;
    vi.spyOn(link, 'withChannel').mockImplementation((...args) => {
      queueMicrotask(() => {
        while (performance.now() < deadline + 20);
      });
      return withChannel.apply(link, args);
    });
    const error = await failure(bridge.call(queue, 1, { timeout }));
    expect(error.code).toBe('TIMEOUT');
    expect([undefined, 'slow_handler']).toContain(error.reason);
  });

  test.each([
    ['is silent', (proxy) => proxy.stall(), false],
    ['is unreachable', (proxy) => proxy.down(), true],
    ['has dropped the connection for a moment', (proxy) => proxy.cut(), true],
  ])('blames a broker that %s', async (_what, fault, isAfterConfirm) => {
    const [{ queue, worker }, proxy] = [await pair(amqpUrl, never), await proxyTo(amqpUrl)];
    const bridge = bridgeOn(proxy.url);
    await bridge.ready();
    if (!isAfterConfirm) fault(proxy);
    const call = failure(bridge.call(queue, 1, { timeout }));
    if (isAfterConfirm) {
      await expect.poll(() => [worker.stats().active, bridge.stats().unsentBytes]).toEqual([1, 0]);
      fault(proxy);
    }
    expect(await call).toMatchObject({ code: 'TIMEOUT', reason: 'broker' });
  });
});
