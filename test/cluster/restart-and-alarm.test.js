import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bridgeOn, failure, pair, workerOn } from '../support/fixtures.js';
import { cli } from '../support/gateway.js';
import { countingHandler, idempotent, startLoad } from '../support/load.js';
import { watchedBridge } from '../support/packing.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

const halfIdempotent = (timeout) => (n) => ({ timeout, idempotent: n % 2 === 0 });

describe.skipIf(!hasLocalRabbit)('under steady load, on a broker of its own', { timeout: 120_000 }, () => {
  let node;
  beforeAll(async () => {
    [node] = await startCluster(1);
  });
  afterAll(() => node.stop());

  test('the broker is killed and restarted: service is back within 2 s of it, and packed calls recover too', async () => {
    const runs = new Map();
    const { bridge, queue } = await pair(node.url, countingHandler(runs));
    const packed = { runs: new Map(), ...(await watchedBridge(node.url)) };
    await workerOn(node.url).handle('packed', countingHandler(packed.runs), { pack: true }).start();
    await node.sync();
    const optionsFor = (n) => (n % 2 ? { timeout: 500 } : { timeout: 90_000, idempotent: true });
    const load = startLoad(bridge, queue, optionsFor);
    const packedLoad = startLoad(packed.bridge, 'packed', optionsFor, { loops: 32 });
    await load.succeeds();
    await packed.packs();
    await node.kill();
    // A bridge and a worker that start while it is down, too.
    const late = { bridge: bridgeOn(node.url), worker: workerOn(node.url).handle('late', () => 'here') };
    const started = late.worker.start();
    await node.start();
    const backAt = performance.now();
    await load.succeeds();
    const failed = await load.finish(runs);
    expect(load.records.find(({ reply, endedAt }) => reply && endedAt > backAt).endedAt - backAt).toBeLessThan(2000);
    expect(failed.filter(idempotent)).toEqual([]);
    expect(failed.map(({ error }) => `${error.code} ${error.delivered}`)).toContain('UNAVAILABLE no');
    await packedLoad.succeeds();
    await packed.packs();
    expect((await packedLoad.finish(packed.runs)).filter(idempotent)).toEqual([]);
    await started;
    expect(await late.bridge.call('late')).toBe('here');
  });

  test('a memory alarm is raised and cleared: memory is bounded, and close() returns', async () => {
    const runs = new Map();
    const maxUnsentBytes = 1_000_000;
    const { bridge, queue } = await pair(node.url, countingHandler(runs), { bridge: { maxUnsentBytes } });
    const doomed = await pair(node.url, () => 'x');
    const load = startLoad(bridge, queue, halfIdempotent(500), { loops: 32, padding: 'x'.repeat(50_000) });
    const chatter = startLoad(doomed.bridge, doomed.queue, () => ({ timeout: 100 }), { loops: 1 });
    await load.succeeds();
    await node.ctl('set_vm_memory_high_watermark', '0');
    for (const each of [bridge, doomed.bridge]) await expect.poll(() => each.health().reason).toMatch(/blocked/);

    expect(await bridge.registry.metrics()).toContain('stashbridge_blocked 1');
    const status = await cli(['status', queue, '--json', '--url', node.url]);
    expect([JSON.parse(status.stdout), status.stderr]).toMatchObject([
      { queue, consumers: 1 },
      expect.stringMatching(/blocked/),
    ]);

    const blocked = () =>
      load.records.filter(({ error }) => error?.code === 'UNAVAILABLE' && /blocked/.test(error.message));
    while (blocked().length < 50) {
      expect(bridge.stats().unsentBytes).toBeLessThanOrEqual(maxUnsentBytes);
      await sleep(10);
    }
    const stuck = failure(doomed.bridge.call(doomed.queue));
    await Promise.all([doomed.bridge.close({ grace: 100 }), doomed.worker.close({ grace: 100 }), chatter.stop()]);
    expect(await stuck).toMatchObject({ code: 'CLOSED', delivered: 'no' });

    await node.ctl('set_vm_memory_high_watermark', '0.4');
    await load.succeeds();
    expect(await bridge.registry.metrics()).toContain('stashbridge_blocked 0');
    expect((await load.finish(runs)).map(({ error }) => error.code)).toContain('OVERLOADED');
  });
});
