import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { failure, gate, never, next, onBothTransports, pair, unique } from '../../support/fixtures.js';

const breaker = { volumeThreshold: 4, errorThresholdPercentage: 50, resetTimeout: 500 };
const withStatus = (status) => (status ? reply('x', { status }) : never());

async function outcomes(bridge, queue, statuses) {
  const codes = [];
  for (const status of statuses) {
    // A timeout counts against the target only if it is longer than the target's fastest reply.
    const call = bridge.call(queue, status, status ? {} : { timeout: 200 });
    codes.push(
      await call.then(
        () => 'ok',
        (error) => error.code,
      ),
    );
  }
  return codes;
}

onBothTransports('the breaker', (url) => {
  test('opens on timeouts and 5xx, for that target alone, and closes when the worker recovers', async () => {
    const { bridge, worker, queue } = await pair(url, withStatus, { bridge: { breaker } });
    const other = unique();
    await worker.handle(other, withStatus).start();
    expect(await outcomes(bridge, queue, [500, 0, 503, 0])).toEqual(['REMOTE', 'TIMEOUT', 'REMOTE', 'TIMEOUT']);
    const halfOpen = next(bridge, 'breaker');
    expect(await failure(bridge.call(queue, 200))).toMatchObject({
      code: 'CIRCUIT_OPEN',
      delivered: 'no',
      retryAfter: expect.any(Number),
    });
    expect(bridge.health().breakers).toEqual({ [queue]: 'open' });
    const metrics = await bridge.registry.metrics();
    expect(metrics).toContain(`stashbridge_breaker_state{target="${queue}"} 1`);
    expect(metrics).toContain(`stashbridge_calls_total{target="${queue}",outcome="timeout"} 2`);
    expect(metrics).toContain(`stashbridge_calls_total{target="${queue}",outcome="circuit_open"} 1`);
    expect(await bridge.call(other, 200)).toBe('x');

    expect(await halfOpen).toEqual({ target: queue, state: 'half-open' });
    // The failures from before are forgotten: one more does not open it again.
    expect(await outcomes(bridge, queue, [200, 500, 200])).toEqual(['ok', 'REMOTE', 'ok']);
    expect(await bridge.registry.metrics()).toContain(`stashbridge_breaker_state{target="${queue}"} 0`);
  });

  test('successes and 4xx replies dilute failures', async () => {
    const { bridge, queue } = await pair(url, withStatus, { bridge: { breaker } });
    await outcomes(bridge, queue, [200, 200, 404, 404, 404, 500, 500, 500, 500, 500]);
    expect(bridge.health().breakers).toEqual({});
    await outcomes(bridge, queue, [500]);
    expect(bridge.health().breakers).toEqual({ [queue]: 'open' });
  });

  test('only the one trial call decides a half-open breaker', async () => {
    const release = gate();
    const { bridge, queue } = await pair(url, (status) => (status === 'old' ? release : withStatus(status)), {
      bridge: { breaker },
    });
    const old = bridge.call(queue, 'old');
    await outcomes(bridge, queue, [500, 500, 500, 500]);
    await next(bridge, 'breaker');
    release.open();
    await old;
    expect(bridge.health().breakers).toEqual({ [queue]: 'half-open' });
    const errors = await Promise.all([failure(bridge.call(queue, 500)), failure(bridge.call(queue, 200))]);
    expect(errors.map(({ code }) => code)).toEqual(['REMOTE', 'CIRCUIT_OPEN']);
    expect(bridge.health().breakers).toEqual({ [queue]: 'open' });
  });
});

test('breaker: false never opens', async () => {
  const { bridge, queue } = await pair('memory://', withStatus, { bridge: { breaker: false } });
  expect(new Set(await outcomes(bridge, queue, Array(30).fill(500)))).toEqual(new Set(['REMOTE']));
});
