import { afterEach, describe, expect, test } from 'vitest';
import { loadCode } from './world/bundle.js';
import { World } from './world/world.js';

const code = await loadCode();
let world;

const queuesNamed = (prefix) => [...world.broker.queues.keys()].filter((queue) => queue.startsWith(prefix));

async function started({ workers = 1, worker, bridge: options } = {}) {
  world = new World(code);
  for (let n = 0; n < workers; n++) world.addWorker({ queues: { work: {} }, ...worker });
  const bridge = world.addBridge({ timeout: 70_000, ...options });
  await world.runUntil(1000);
  return bridge;
}

afterEach(() => expect(world.errors).toEqual([]));

describe('a queue that does not answer', () => {
  test('a bridge leaves its reply queue within five seconds, and resends what may be resent', async () => {
    const bridge = await started();
    const calls = [bridge.call({ ms: 500 }), bridge.call({ ms: 500, idempotent: true })];
    world.at(1100, () => bridge.strand());
    world.at(1200, () => calls.push(bridge.call({ timeout: 4900 })));
    await world.run();

    expect(calls.map(({ outcome }) => outcome)).toEqual(['UNAVAILABLE', 'ok', 'ok']);
  });

  test.each([1101, 1105, 1110, 1115, 1120, 1125, 1130])(
    'a bridge that stalls at %i ms, while it reconnects, keeps its reply queue',
    async (time) => {
      const bridge = await started();
      const call = bridge.call({ ms: 500 });
      world.at(1100, () => bridge.cut());
      world.at(time, () => bridge.stall(4500));
      await world.run();

      expect(call.outcome).toBe('ok');
      expect(queuesNamed('stashbridge.replies.')).toHaveLength(1);
    },
  );

  test.each(['stashbridge.replies.', 'stashbridge.results.', 'stashbridge.control.', 'work'])(
    'a fleet that starts while %s hangs works once that is over',
    async (prefix) => {
      world = new World(code);
      world.broker.stopAnswering(prefix);
      world.addWorker({ queues: { work: {} } });
      const bridge = world.addBridge();
      const calls = [];
      world.at(1000, () => bridge.long({ timeout: 1000 }));
      world.at(30_000, () => world.broker.stopAnswering());
      world.at(45_000, () => calls.push(bridge.call({ timeout: 1000 }), bridge.long({ timeout: 1000 })));
      await world.run();

      expect(calls.map(({ outcome }) => outcome)).toEqual(['ok', 'ok']);
      expect(queuesNamed('stashbridge.control.')).toHaveLength(1);
      // Only the request queue has to keep its name.
      const names = world.history.flatMap((line) => /leaves declareQueue of (stashbridge\S+)/.exec(line)?.[1] ?? []);
      expect(names).toEqual([...new Set(names)]);
    },
  );

  test('questions about a request queue end, and do not use up the channels', async () => {
    const bridge = await started();
    const before = world.broker.channelCount;
    world.broker.stopAnswering('work');
    const calls = [];
    for (let time = 2000; time < 50_000; time += 4000) world.at(time, () => calls.push(bridge.call()));
    await world.run();

    expect(calls.filter(({ startedAt, endedAt }) => endedAt - startedAt > 4000)).toEqual([]);
    expect(world.broker.channelCount).toBeLessThanOrEqual(before + 1);
  });
});

describe.each([{ cancel: true }, { cancel: false }])('a consumer timeout (%o)', (how) => {
  test.each([990, 2050])('does not repeat a handler that ends as its channel closes, from %i ms on', async (from) => {
    for (let ms = from; ms < from + 30; ms += 2) {
      world = new World(code, { latency: 4 });
      world.addWorker();
      const bridge = world.addBridge();
      await world.runUntil(1000);
      world.broker.timeOutConsumers('work', 1000, how);
      const message = bridge.send({ ms });
      await world.run(60_000);
      expect({ ms, runs: message.runs.length }).toEqual({ ms, runs: 1 });
    }
  });

  test.each([
    [1, {}],
    [1, { queues: { work: { concurrency: 1 } } }],
    [1, { narrow: true }],
    [3, {}],
    [3, { narrow: true }],
  ])('lets a longer handler end, with %i workers (%j)', async (workers, worker) => {
    const bridge = await started({ workers, worker });
    world.broker.timeOutConsumers('work', 1000, how);
    const requests = [bridge.send({ ms: 2500 }), bridge.call({ ms: 2500 })];

    expect(await world.run(60_000)).toBe(true);
    for (const { outcome, runs, parked } of requests) {
      expect({ outcome, parked }).toEqual({ outcome: 'ok', parked: [] });
      expect(runs.length).toBeGreaterThan(0);
      expect(runs.length).toBeLessThanOrEqual(workers);
    }
  });
});
