import { expect, onTestFinished, test } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  gate,
  never,
  onRabbit,
  pair,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { startFleet } from '../../support/fleet.js';
import { numbers } from '../../support/packing.js';
import { until } from '../../support/processes.js';

const UNKNOWN = { code: 'REMOTE', delivered: 'maybe', remote: { code: 'OUTCOME_UNKNOWN' } };
const SLOW = { timeout: 60_000 };

async function fleetOn({ user = 'guest', ...options } = {}) {
  const queue = unique('open');
  if (user === 'limited') await (await rawChannel()).assertQueue(queue);
  const fleet = await startFleet(asUser(user), [queue], options);
  onTestFinished(fleet.stop);
  const bridge = bridgeOn(amqpUrl, { timeout: 50_000 });
  /** Makes calls that run until the fleet is released. Each resolves to its `n`, or to the code of its error. */
  const callHeld = (count) =>
    Promise.all(numbers(count).map((n) => bridge.call(queue, { n, held: true }).then(() => n, codeOf)));
  return { queue, fleet, bridge, callHeld };
}

const codeOf = (error) => error.remote?.code ?? error.code;
const sorted = (ns) => ns.map(Number).sort((a, b) => a - b);
const runSideBySide = (fleet, count) => expect.poll(() => sorted(fleet.running())).toEqual(numbers(count));

async function parkedCount(queue) {
  const channel = await rawChannel();
  // The queue is made when the first request is parked.
  const missing = (error) => (error.code === 404 ? 0 : Promise.reject(error));
  return channel.checkQueue(`stashbridge.parked.${queue}`).then(({ messageCount }) => messageCount, missing);
}

/** The broker serves one consumer of a ledger at a time, so a worker that tries to read this one gets no answer. */
async function holdLedger(queue) {
  const ledger = `stashbridge.runs.${queue}`;
  const channel = await rawChannel();
  await channel.assertQueue(ledger, {
    arguments: {
      'x-queue-type': 'classic',
      'x-expires': 86_400_000,
      'x-single-active-consumer': true,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': 'stashbridge.nobody',
    },
  });
  await channel.consume(ledger, () => {});
}

onRabbit('healthy requests go on running side by side, and none is parked', () => {
  test.each(['guest', 'limited'])('when five workers in a row die of a plain SIGTERM, as %s', SLOW, async (user) => {
    const { queue, fleet, bridge, callHeld } = await fleetOn({ user, closeOnSigterm: false });
    const calls = callHeld(20);
    await runSideBySide(fleet, 20);
    for (const _ of numbers(5)) {
      expect(await fleet.programs.at(-1).stop('SIGTERM')).toBe('SIGTERM');
      await runSideBySide(fleet, 20);
    }
    expect(await bridge.call(queue, { n: 20 })).toEqual({ n: 20, redelivered: false });
    fleet.release();
    expect(await calls).toEqual(numbers(20));
    expect(fleet.runs()).toHaveLength(6 * 20 + 1);
    expect(await parkedCount(queue)).toBe(0);
  });

  test('when a worker with maxDeliveries: 2 closes without grace', async () => {
    const [handle, released] = [{ maxDeliveries: 2 }, gate()];
    const started = { first: 0, second: 0 };
    const { queue, worker, bridge } = await pair(amqpUrl, () => never(started.first++), { handle });
    const calls = Promise.all(numbers(100).map((n) => bridge.call(queue, n, { timeout: 25_000 }).catch(codeOf)));
    await expect.poll(() => started.first).toBe(100);
    await worker.close({ grace: 0 });
    const handler = (n) => {
      started.second++;
      return released.then(() => n);
    };
    await workerOn(amqpUrl).handle(queue, handler, handle).start();
    await expect.poll(() => started.second).toBe(100);
    released.open();
    expect(await calls).toEqual(numbers(100));
    expect(await bridge.call(queue, 100)).toBe(100);
    expect(await parkedCount(queue)).toBe(0);
  });
});

onRabbit('a request that ends its process', () => {
  test.each([
    ['an unhandled rejection', 'reject'],
    ['process.exit(0)', 'exitZero'],
  ])('by %s costs four processes, and its neighbours still run side by side', SLOW, async (_how, crash) => {
    const { queue, fleet, bridge, callHeld } = await fleetOn();
    const calls = callHeld(20);
    await runSideBySide(fleet, 20);
    expect(await failure(bridge.call(queue, { n: 20, ms: 100, crash }, { timeout: 25_000 }))).toMatchObject(UNKNOWN);
    await runSideBySide(fleet, 20);
    fleet.release();
    expect(await calls).toEqual(numbers(20));
    expect(fleet.programs.filter(({ alive }) => !alive)).toHaveLength(4);
    expect(await parkedCount(queue)).toBe(1);
  });

  test('by SIGKILL does not hold up a new call, although those that must run alone fill the worker', SLOW, async () => {
    const { queue, fleet, bridge, callHeld } = await fleetOn({ concurrency: 5 });
    const calls = callHeld(4);
    const poison = bridge.call(queue, { n: 4, held: true, crash: 'kill' }).catch((error) => error);
    // The test deals the first three deaths itself, so that the request that then runs alone is held, whichever it is.
    for (const _ of numbers(3)) {
      await runSideBySide(fleet, 5);
      await fleet.programs.at(-1).stop('SIGKILL');
    }
    await expect.poll(fleet.running).toHaveLength(1);
    expect(await bridge.call(queue, { n: 5 }, { timeout: 10_000 })).toMatchObject({ n: 5 });
    await expect.poll(fleet.running).toHaveLength(1);
    fleet.release();
    expect(await calls).toEqual(numbers(4));
    expect(await poison).toMatchObject(UNKNOWN);
    expect(fleet.deaths).toBe(4);
    expect(await parkedCount(queue)).toBe(1);
  });

  test('by a kill costs at most four while the ledger cannot be read', SLOW, async () => {
    const { queue, fleet, bridge } = await fleetOn();
    await holdLedger(queue);
    let error;
    bridge.call(queue, { n: 1, crash: 'kill' }).catch((reason) => {
      error = reason;
    });
    await until(() => error || fleet.deaths > 4, 55_000);
    expect(fleet.deaths).toBeLessThanOrEqual(4);
    expect(error).toMatchObject(UNKNOWN);
    expect(await parkedCount(queue)).toBe(1);
  });
});
