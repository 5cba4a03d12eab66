import { expect, test } from 'vitest';
import { tally } from './load.js';
import { loadCode } from './world/bundle.js';
import { World } from './world/world.js';

const code = await loadCode();

async function started(handler, options) {
  const world = new World(code);
  const worker = world.addWorker({ queues: { work: handler } });
  const bridge = world.addBridge(options);
  await world.runUntil(1000);
  /** Makes a call every `gap` ms, and returns the list that the calls are added to. */
  const steady = (from, to, gap, wanted) => {
    const calls = [];
    for (let time = from; time < to; time += gap) {
      world.at(time, () => calls.push(bridge.call(typeof wanted === 'function' ? wanted(time) : wanted)));
    }
    return calls;
  };
  return { world, worker, bridge, steady };
}

test('lookups that share a target with long reports are answered again after a burst', async () => {
  const { world, steady } = await started({ concurrency: 100 });
  const reports = steady(1000, 40_000, 250, { ms: 10_000, timeout: 60_000 });
  const lookups = steady(1000, 40_000, 10, { ms: 5, timeout: 2000 });
  steady(15_000, 15_003, 0.01, { ms: 1000, timeout: 2000 });
  await world.run();

  expect(Object.keys(tally(reports))).toEqual(['ok']);
  expect(tally(lookups).OVERLOADED).toBeGreaterThan(0);
  expect(Object.keys(tally(lookups.filter(({ startedAt }) => startedAt > 19_000)))).toEqual(['ok']);
});

test.each([true, false])('quick calls behind one that expired are run (loadShedding: %s)', async (loadShedding) => {
  const { world, bridge, steady } = await started({ concurrency: 1 }, { loadShedding, timeout: 1000 });
  const slow = [bridge.call({ ms: 800 }), bridge.call({ ms: 800 })];
  const quick = steady(2100, 2110, 1, {});
  await world.run();

  expect([tally(slow), tally(quick)]).toEqual([{ ok: 1, TIMEOUT: 1 }, { ok: 10 }]);
});

test('with loadShedding: false, every request that has time left at its turn is run', async () => {
  const { world, steady } = await started({ concurrency: 1 }, { loadShedding: false, breaker: false, timeout: 1000 });
  const calls = steady(1000, 6000, 50, { ms: 100 });
  await world.run();

  const starts = calls.flatMap(({ runs }) => runs).map(({ startedAt }) => startedAt);
  expect(starts.length).toBeGreaterThan(55);
  expect(starts.filter((start, index) => start - starts[index - 1] > 110)).toEqual([]);
});
