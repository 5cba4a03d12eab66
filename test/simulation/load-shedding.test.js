import { describe, expect, test } from 'vitest';
import { exponential, offerLoad, tally } from './load.js';

const always = (value) => () => value;
const times = (count, action) => Array.from({ length: count }, action);
const succeededIn = (calls, from, to) =>
  calls.filter(({ outcome, at }) => outcome === 'ok' && at >= from && at < to).length;

/** The workers can do 20 calls a second, and are offered 200. */
const overload = { seconds: 20, timeout: 2000, offered: always(200), concurrency: 2, work: always(100) };

describe('under overload', () => {
  // A worker may not skip the requests that were sent before shedding began, which costs about one timeout of its time.
  test.each([
    ['one bridge', 90, 400, {}],
    ['four bridges', 90, 400, { bridges: 4 }],
    ['sixteen bridges', 90, 2000, { bridges: 16, offered: always(1000), concurrency: 10 }],
    [
      'a priority that is starved',
      90,
      400,
      { handler: { maxPriority: 3 }, priority: (random) => (random() < 0.5 ? 0 : 3) },
    ],
    ['one slot', 90, 400, { concurrency: 1, work: always(50) }],
    ['handlers that vary', 85, 400, { work: (_time, random) => exponential(100, random), bridges: 4 }],
    ['a short timeout', 95, 400, { timeout: 500, bridges: 4 }],
    ['a tenth too much load', 95, 1200, { offered: always(22), seconds: 60 }],
    ['workers that are added', 95, 1000, { script: ({ at, addWorker }) => at(10, () => addWorker(6)), bridges: 4 }],
    ['a handler that becomes slower', 90, 600, { work: (time) => (time < 10 ? 50 : 100) }],
    [
      'twenty bridges that each call twice a second',
      95,
      1200,
      { bridges: 20, offered: always(40), concurrency: 4, work: always(200), seconds: 60 },
    ],
    [
      'the same bridges, in the first twenty seconds',
      90,
      400,
      { bridges: 20, offered: always(40), concurrency: 4, work: always(200) },
    ],
    [
      'a handler that needs half of the timeout',
      85,
      200,
      { offered: always(100), concurrency: 10, work: always(1000) },
    ],
    ['an exchange in front of the queue', 90, 400, { exchange: 'jobs' }],
  ])('with %s, %i of every 100 calls that our worker can do succeed', async (_name, share, capacity, scenario) => {
    const { ok, OVERLOADED, CIRCUIT_OPEN } = tally(await offerLoad({ ...overload, ...scenario }));
    expect(ok).toBeGreaterThanOrEqual((share / 100) * capacity);
    expect(OVERLOADED).toBeGreaterThan(0);
    expect(CIRCUIT_OPEN).toBeUndefined();
  });

  test.each([1, 4])('a foreign worker does 85 in 100 at first and then 95, with %i bridges', async (bridges) => {
    const calls = await offerLoad({ ...overload, seconds: 40, foreign: true, bridges });
    expect(succeededIn(calls, 0, 20)).toBeGreaterThanOrEqual(0.85 * 400);
    expect(succeededIn(calls, 20, 40)).toBeGreaterThanOrEqual(0.95 * 400);
  });

  test.each([false, true])(
    'refusals stop within 2 s of its end, and a burst that fits then passes (foreign: %s)',
    async (foreign) => {
      const script = ({ at, bridge }) => at(16, () => times(36, () => bridge.call({ ms: 100 })));
      const offered = (time) => (time < 10 ? 200 : 1);
      const calls = await offerLoad({ ...overload, seconds: 14, offered, foreign, script });
      expect(tally(calls.filter(({ at }) => at < 10)).OVERLOADED).toBeGreaterThan(1000);
      expect(Object.keys(tally(calls.filter(({ at }) => at > 12)))).toEqual(['ok']);
    },
  );
});

describe.each([false, true])('work that fits is not refused (foreign worker: %s)', (foreign) => {
  const roomy = { seconds: 15, timeout: 5000, concurrency: 2000, offered: always(100) };
  const burst = (bridge, count, ms) => times(count, () => bridge.call({ ms }));

  test.each([
    [
      'a handler that slows from 50 ms to 3 s',
      { ...roomy, work: (time) => 50 + 2950 * Math.min(Math.max(time - 5, 0) / 3, 1) },
    ],
    [
      'a slow handler with cache hits',
      { ...roomy, seconds: 60, offered: always(10), work: (_time, random) => (random() < 1 / 50 ? 1 : 4000) },
    ],
    [
      'a slow batch and then a fast one',
      {
        timeout: 10_000,
        concurrency: 20,
        offered: always(2),
        work: always(10),
        script({ at, bridge }) {
          at(1, () => burst(bridge, 340, 500));
          at(8.5, () => burst(bridge, 1000, 10));
        },
      },
    ],
    ['calls that queue for a minute', { timeout: 120_000, seconds: 10, offered: always(14), work: always(1000) }],
  ])('%s', async (_name, scenario) => {
    expect(Object.keys(tally(await offerLoad({ ...overload, ...scenario, foreign })))).toEqual(['ok']);
  });

  test('behind a backlog in which an impatient call is lost', async () => {
    const script = ({ at, bridge }) => at(5, () => bridge.call({ ms: 100, timeout: 1000 }));
    const calls = await offerLoad({ ...overload, timeout: 20_000, seconds: 8, offered: always(55), foreign, script });
    expect(tally(calls)).toEqual({ ok: calls.length - 1, TIMEOUT: 1 });
  });

  test('while other calls time out in their handler', async () => {
    const work = (_time, random) => (random() < 0.2 ? 6000 : 3000);
    expect(Object.keys(tally(await offerLoad({ ...roomy, work, foreign }))).sort()).toEqual(['TIMEOUT', 'ok']);
  });
});

test('a deploy that outlasts some calls sets no limit on those that follow', async () => {
  const script = ({ at, worker, addWorker }) => {
    at(5, () => worker.stall(60_000));
    at(7.2, () => addWorker(1000));
  };
  const calls = await offerLoad({ ...overload, seconds: 12, offered: always(14), script });
  expect(Object.keys(tally(calls)).sort()).toEqual(['TIMEOUT', 'ok']);
});

describe('packs that a worker cannot start soon', () => {
  /** A fast handler has offered packs, and then 380 calls of a second each arrive. */
  async function slowBurst(handler, more) {
    const script = (parts) => {
      parts.at(1.1, () => times(380, () => parts.bridge.call({ ms: 1000 })));
      more(parts);
    };
    const scenario = { seconds: 1, timeout: 5000, concurrency: 40, offered: always(50), work: always(0), script };
    const calls = await offerLoad({ ...scenario, handler: { pack: true, ...handler } });
    return tally(calls.filter(({ at }) => at > 1.05));
  }

  test('go to workers that join later', async () => {
    expect(await slowBurst({}, ({ at, addWorker }) => at(1.6, () => times(3, () => addWorker())))).toEqual({ ok: 380 });
  });

  test('are not redelivered with those that were running', async () => {
    const { REMOTE } = await slowBurst({ runRedelivered: false }, ({ at, worker }) => at(1.6, () => worker.cut()));
    expect(REMOTE).toBeLessThanOrEqual(2 * 40);
  });
});
