import { describe, expect, test } from 'vitest';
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

  const changes = world.history.flatMap((line) => /logs: Load shedding for "work" (has \w+)/.exec(line)?.[1] ?? []);
  expect(changes).toEqual(['has begun', 'has ended']);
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

test('clients that keep the queue filled, within their timeout, are no longer refused after a burst', async () => {
  const { world, bridge, steady } = await started({ concurrency: 1 }, { timeout: 2000 });
  const calls = [];
  const callAgain = () => world.now < 40_000 && calls.push(bridge.call({ ms: 100, isClient: true }));
  world.events.on(
    'ended',
    ({ isClient, outcome }) => isClient && world.at(world.now + (outcome === 'ok' ? 0 : 100), callAgain),
  );
  for (let client = 0; client < 14; client++) callAgain();
  steady(5000, 5030, 1, { ms: 100 });
  await world.run();

  expect(tally(calls).OVERLOADED).toBeGreaterThan(0);
  expect(Object.keys(tally(calls.filter(({ startedAt }) => startedAt > 15_000)))).toEqual(['ok']);
});

test('a breaker logs that it has opened and closed once each, however many trials fail', async () => {
  const { world, steady } = await started({});
  steady(1000, 30_000, 100, (time) => ({ failsOnce: time < 20_000 }));
  await world.run();

  const changes = world.history.flatMap((line) => /logs: The breaker of "work" (has \w+)/.exec(line)?.[1] ?? []);
  expect(changes).toEqual(['has opened', 'has closed']);
});

describe('the timeouts of impatient calls', () => {
  const impatient = { ms: 600, timeout: 300 };
  const patient = { ms: 600, timeout: 10_000 };

  test.each([
    ['the same handler time', 100, impatient, patient],
    ['some cache hits', 100, (time) => ({ ...impatient, ms: time % 200 ? 600 : 1 }), patient],
    ['rare patient calls', 2000, (time) => ({ ...impatient, ms: time % 200 ? 600 : 1 }), patient],
    [
      'rare and quick patient calls',
      1000,
      (time) => ({ ...impatient, ms: time < 2000 ? 1 : 60_000, watches: true }),
      { ...patient, ms: 400 },
    ],
    ['quick patient calls', 100, impatient, { ...patient, ms: 5 }],
  ])('do not shut out calls that have more time, with %s', async (_name, gap, first, second) => {
    const { world, steady } = await started({});
    const [hurried, unhurried] = [steady(1000, 21_000, 25, first), steady(1010, 21_000, gap, second)];
    await world.run();

    expect(tally(hurried).CIRCUIT_OPEN).toBeGreaterThan(0);
    expect(tally(unhurried)).toEqual({ ok: unhurried.length });
  });

  test.each([
    ['answers nobody', { ms: 60_000 }],
    ['answers with 5xx', { failsOnce: true }],
  ])('leave the breaker open for all if the target %s', async (_name, fault) => {
    const { world, steady } = await started({ concurrency: 1000 });
    steady(1000, 11_000, 25, { ...impatient, ...fault });
    const unhurried = steady(1010, 11_000, 100, { ...patient, ...fault });
    await world.run();

    expect(tally(unhurried).CIRCUIT_OPEN).toBeGreaterThanOrEqual(70);
  });

  test.each([100, 2000])('do not take every trial from patient calls that come every %i ms', async (gap) => {
    const { world, steady } = await started({});
    steady(1000, 20_000, 25, impatient);
    const unhurried = steady(3010, 20_000, gap, patient);
    await world.run();

    expect(Object.keys(tally(unhurried.filter(({ startedAt }) => startedAt > 8000)))).toEqual(['ok']);
  });
});
