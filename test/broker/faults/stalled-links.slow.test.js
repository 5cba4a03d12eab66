import { expect, test } from 'vitest';
import { BLOCK, fleet, peer } from '../../support/blocking-fleet.js';
import {
  amqpUrl,
  bridgeOn,
  gate,
  never,
  next,
  onRabbit,
  proxyTo,
  recordingLogger,
  unique,
  workerOn,
} from '../../support/fixtures.js';

onRabbit('the first call of a bridge that wakes up succeeds and runs once', () => {
  test.each([
    ['after a block', { block: BLOCK }, 1],
    ["after a block, with replies: 'direct'", { block: BLOCK, replies: 'direct' }, 1],
    ['on the same connection, after a stall that the broker tolerated', { block: 5200, heartbeat: 30 }, 0],
  ])('%s', async (_name, options, reconnects) => {
    const { queue, runs } = await fleet(1);
    const caller = peer('waking-bridge', amqpUrl, queue, options);
    expect(await caller.exited).toBe(0);
    expect(caller.stdout).toMatch(new RegExp(`outcome 1 .* reconnects ${reconnects}`));
    await expect.poll(() => runs(1)).toBe(1);
  });

  test('after SIGSTOP, on a link that has gone silent meanwhile', async () => {
    const { queue, runs } = await fleet(1);
    const proxy = await proxyTo(amqpUrl);
    const caller = peer('waking-bridge', proxy.url, queue);
    await caller.printed(/freezing/);
    proxy.stall();
    // The freeze lasts until another bridge, on a silent link of its own, has given up.
    const witnessProxy = await proxyTo(amqpUrl);
    const witness = bridgeOn(witnessProxy.url, { heartbeat: 1 });
    await witness.ready();
    witnessProxy.stall();
    await next(witness, 'disconnect');
    caller.child.kill('SIGCONT');
    await caller.printed(/outcome 1 /);
    await expect.poll(() => runs(1)).toBe(1);
  });
});

onRabbit('a silent link', () => {
  test('is noticed by the worker and the broker, and is not taken for a stall', async () => {
    const [queue, logger, started] = [unique(), recordingLogger(), gate()];
    const proxy = await proxyTo(amqpUrl);
    const cutOff = workerOn(proxy.url, { heartbeat: 1, logger }).handle(queue, () => never(started.open()));
    await cutOff.start();
    const call = bridgeOn(amqpUrl).call(queue, 1, { timeout: 10_000 });
    await started;
    const disconnected = next(cutOff, 'disconnect');
    proxy.stall();
    proxy.mute();
    await workerOn(amqpUrl)
      .handle(queue, () => 'taken over')
      .start();
    expect(await call).toBe('taken over');
    expect(await disconnected).toMatchObject({ silent: true });
    expect(JSON.stringify(logger.lines)).not.toContain('stalled');
  });
});
