import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { amqpUrl, never, rawChannel, unique, workerOn } from '../../support/fixtures.js';
import { cli } from '../../support/gateway.js';
import { numbers, watchedBridge } from '../../support/packing.js';
import { hasRelease, loadRelease, RELEASES } from '../../support/release.js';

const canRun = amqpUrl && RELEASES.every(hasRelease);

describe.skipIf(!canRun).each(RELEASES)('release %s, built from the git history,', (commit) => {
  // The first release knew neither packs nor parking.
  const isFirst = commit === RELEASES[0];
  let release;
  beforeAll(() => {
    release = loadRelease(commit);
  });
  afterAll(() => release?.remove());

  /** Notes in `runs` each body that it is given, other than those of the warm-up. */
  const handler = (by, runs) => (body) => {
    if (body?.n !== -1) runs.push(body);
    return { n: body.n, by };
  };
  const callEach = (bridge, queue, ns) => Promise.all(ns.map((n) => bridge.call(queue, { n })));
  const sorted = (runs) => runs.map(({ n }) => n).sort((a, b) => a - b);

  async function startOldWorker(queue, handle, options) {
    const worker = release.createWorker({ url: amqpUrl, logger: false }).handle(queue, handle, options);
    onTestFinished(() => worker.close({ grace: 0 }));
    await worker.start();
    return worker;
  }
  const oldWorker = (queue, runs) => startOldWorker(queue, handler('old', runs));

  async function oldBridge() {
    const bridge = release.createBridge({ url: amqpUrl, logger: false, timeout: 15_000 });
    onTestFinished(() => bridge.close({ grace: 0 }));
    await bridge.ready();
    return bridge;
  }

  /** A new worker with `pack: true`, and a new bridge that has begun to pack for it. */
  async function packing() {
    const [queue, runs] = [unique(), []];
    const worker = workerOn(amqpUrl).handle(queue, handler('new', runs), { pack: true });
    const [watched] = await Promise.all([watchedBridge(amqpUrl), worker.start()]);
    await watched.warmUp(queue);
    return { queue, runs, worker, ...watched };
  }

  test('gets a reply of its own to each call from a worker that packs for another bridge', async () => {
    const [old, { queue, bridge, sent }] = [await oldBridge(), await packing()];
    const before = sent.packs;
    const replies = await Promise.all([old, bridge].map((each) => callEach(each, queue, numbers(50))));
    expect(replies).toEqual(Array(2).fill(numbers(50).map((n) => ({ n, by: 'new' }))));
    expect(sent.packs).toBeGreaterThan(before);
    expect(old.stats()).toMatchObject({ pending: 0, lateReplies: 0 });
  });

  test('is sent no packs while it alone serves a queue', async () => {
    const [queue, runs] = [unique(), []];
    const [{ bridge, sent }] = await Promise.all([watchedBridge(amqpUrl), oldWorker(queue, runs)]);
    for (let round = 0; round < 3; round++)
      expect(await callEach(bridge, queue, numbers(20))).toEqual(numbers(20).map((n) => ({ n, by: 'old' })));
    expect(sent.packs).toBe(0);
  });

  test('refuses or reads the packs that a rollback leaves it, and each of their calls succeeds once', async () => {
    const { queue, runs, worker, bridge, sent } = await packing();
    const channel = await rawChannel();
    await worker.close();
    const before = sent.packs;
    const calls = callEach(bridge, queue, numbers(40));
    await expect.poll(() => bridge.stats().unsentBytes).toBe(0);
    expect((await channel.checkQueue(queue)).messageCount).toBeLessThan(40);
    const packs = sent.packs;
    expect(packs).toBeGreaterThan(before);
    await oldWorker(queue, runs);
    expect(await calls).toEqual(numbers(40).map((n) => ({ n, by: 'old' })));
    expect(sorted(runs)).toEqual(numbers(40));
    await callEach(bridge, queue, numbers(40));
    // Only a refusal stops the bridge from packing at once.
    if (isFirst) expect(sent.packs).toBe(packs);
    expect(bridge.stats()).toMatchObject({ pending: 0, unsentBytes: 0, lateReplies: 0 });
    expect(bridge.health().breakers).toEqual({});
  });

  test('shares one queue with a new bridge and a new worker, and every call runs once', async () => {
    const [old, { queue, runs, bridge, sent }] = [await oldBridge(), await packing()];
    await oldWorker(queue, runs);
    const before = sent.packs;
    const pairings = new Set();
    const all = numbers(1000);
    for (let at = 0; at < all.length; at += 100) {
      const burst = async (name, caller, ns) => {
        const replies = await callEach(caller, queue, ns);
        expect(replies.map(({ n }) => n)).toEqual(ns);
        for (const { by } of replies) pairings.add(`${name} to ${by}`);
      };
      await Promise.all([
        burst('new', bridge, all.slice(at, at + 50)),
        burst('old', old, all.slice(at + 50, at + 100)),
      ]);
    }
    expect(sent.packs).toBeGreaterThan(before);
    expect([...pairings].sort()).toEqual(['new to new', 'new to old', 'old to new', 'old to old']);
    expect(sorted(runs)).toEqual(all);
  });

  test.skipIf(isFirst)('parks a request that the new command lists and replays', async () => {
    const [queue, runs] = [unique(), []];
    const [old, interrupted] = await Promise.all([oldBridge(), startOldWorker(queue, never)]);
    const call = old.call(queue, { n: 7 }).catch((error) => error);
    await expect.poll(() => interrupted.stats().active).toBe(1);
    await interrupted.close({ grace: 0 });
    const parker = await startOldWorker(queue, never, { maxDeliveries: 1 });
    expect(await call).toMatchObject({ remote: { code: 'OUTCOME_UNKNOWN' } });
    await parker.close();

    const parked = (flag) => cli(['parked', queue, flag, '--url', amqpUrl]);
    expect(JSON.parse((await parked('--json')).stdout)).toMatchObject({
      reason: expect.stringContaining('maxDeliveries is 1'),
    });
    await workerOn(amqpUrl).handle(queue, handler('new', runs)).start();
    expect(await parked('--replay')).toMatchObject({ code: 0 });
    await expect.poll(() => runs).toEqual([{ n: 7 }]);
    expect(await parked('--json')).toMatchObject({ code: 0, stdout: '' });
  });
});
