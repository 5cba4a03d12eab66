import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, onRabbit, pair, runsOf, unique, workerProcess } from '../../support/fixtures.js';
import { countingHandler } from '../../support/load.js';
import { packingPair } from '../../support/packing.js';

/** Offers ten times what the worker can do, until `enough` says so or 8 s have passed. Resolves to the errors. */
async function overload(options, enough) {
  const { bridge, queue } = await pair(amqpUrl, () => sleep(100), {
    handle: { concurrency: 5 },
    bridge: { timeout: 2000, ...options },
  });
  const seen = { bridge, queue, ok: 0, errors: [], states: [] };
  bridge
    .on('call', ({ error }) => (error ? seen.errors.push(error) : seen.ok++))
    .on('breaker', ({ state }) => seen.states.push(state));
  const start = performance.now();
  for (let sent = 0; !enough(seen) && sent < 4000; await sleep(5)) {
    for (; sent < (performance.now() - start) / 2; sent++) bridge.call(queue).catch(() => {});
  }
  return seen;
}

onRabbit('an overload on default settings', () => {
  test('is refused at once, with the breaker closed, and leaves no trace', async () => {
    const { bridge, queue, ok, errors, states } = await overload({}, ({ ok }) => ok >= 200);
    expect(ok).toBeGreaterThanOrEqual(200);
    expect(errors.find(({ code }) => code === 'OVERLOADED')).toMatchObject({
      delivered: 'no',
      retryAfter: expect.any(Number),
    });
    const limit = async () => (await bridge.registry.getSingleMetric('stashbridge_load_limit').get()).values[0].value;
    expect(await limit()).toBeLessThan(200);
    await expect.poll(() => bridge.stats().pending).toBe(0);
    await expect.poll(() => bridge.call(queue).then(limit)).toBe(10_000);
    expect(states).toEqual([]);
  });

  test('is not refused with loadShedding: false', async () => {
    const { errors } = await overload({ loadShedding: false, breaker: false }, ({ errors }) => errors.length > 300);
    expect(new Set(errors.map(({ code }) => code))).toEqual(new Set(['TIMEOUT']));
  });
});

onRabbit('under a steady load of packs', () => {
  test('an overload is refused at once, with the breaker closed, and what was refused never runs', {
    timeout: 60_000,
  }, async () => {
    const runs = new Map();
    const count = countingHandler(runs, 100);
    const { bridge, queue, sent, warmUp } = await packingPair((body) => (body.n < 0 ? body : count(body)), {
      handle: { concurrency: 32 },
      bridge: { timeout: 1000 },
    });
    await warmUp(queue);
    const [before, states, refused, calls] = [sent.packs, [], [], []];
    bridge.on('breaker', ({ state }) => states.push(state));
    let ok = 0;
    const call = (n) =>
      bridge.call(queue, { n }).then(
        (reply) => {
          expect(reply).toEqual({ n });
          ok++;
        },
        (error) => error.code === 'OVERLOADED' && refused.push(n),
      );
    // The worker can answer 320 calls a second, and is offered about 3,000.
    for (; (ok < 600 || refused.length === 0) && calls.length < 30_000; await sleep(10))
      for (let n = 0; n < 32; n++) calls.push(call(calls.length));
    await Promise.all(calls);
    expect(sent.packs).toBeGreaterThan(before);
    expect(ok).toBeGreaterThanOrEqual(600);
    expect(refused.length).toBeGreaterThan(0);
    expect([refused.filter((n) => runs.has(n)), states]).toEqual([[], []]);
    expect(bridge.stats()).toMatchObject({ pending: 0, unsentBytes: 0 });
  });
});

onRabbit('a handler that computes', () => {
  test('has its first reply sent before everything that was delivered with it has run', async () => {
    const queue = unique();
    const worker = await workerProcess(amqpUrl, queue);
    const bridge = bridgeOn(amqpUrl);
    const calls = Array.from({ length: 50 }, (_, n) => bridge.call(queue, { n, block: 50, ms: 0 }));
    await Promise.race(calls);
    expect(runsOf(worker).size).toBeLessThan(40);
    await Promise.all(calls);
  });
});
