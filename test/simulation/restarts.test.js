import { hostname } from 'node:os';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { OWN_QUEUE_ARGUMENTS } from '../../src/wire/parking.js';
import { durationOf } from './harm.js';
import { loadCode } from './world/bundle.js';
import { finishedRuns, idsIn, LEDGERS, World } from './world/world.js';

const UNKNOWN = { code: 'REMOTE', delivered: 'maybe', remote: { code: 'OUTCOME_UNKNOWN' } };
const code = await loadCode();
const worlds = [];

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const outcomesOf = (requests) => requests.map(({ outcome }) => outcome);
const parkedIn = (world) => [...world.requests.values()].filter(({ parked }) => parked.length > 0).map(({ id }) => id);

/** A world whose workers and bridge have connected, one second in. */
async function started({ workers: count = 1, handler = {}, ...options } = {}) {
  const world = new World(code, options);
  const workers = times(count, () => world.addWorker({ queues: { work: handler } }));
  const bridge = world.addBridge({ timeout: 70_000 });
  worlds.push(world);
  await world.runUntil(1000);
  return { world, workers, bridge };
}

afterEach(() => expect(worlds.splice(0).flatMap(({ errors }) => errors)).toEqual([]));

describe('a restart harms no healthy request', () => {
  test('calls that meet three plain signals run together again, and new calls do not wait for them', async () => {
    const { world, workers, bridge } = await started();
    const calls = times(20, () => bridge.call({ ms: 6000 }));
    for (const time of [3000, 6000, 9000]) world.at(time, () => workers[0].signal());
    world.at(10_000, () => calls.push(bridge.call({ ms: 6000, timeout: 7000 })));
    await world.run();

    expect(outcomesOf(calls)).toEqual(Array(21).fill('ok'));
    expect(durationOf(world)).toBeLessThan(17_000);
  });

  test.each([
    ['plain signals', (worker) => worker.signal()],
    ['close()', (worker) => worker.close(1000)],
  ])('a rolling deploy by %s neither parks nor slows long messages', async (_name, stop) => {
    async function deploy(maxDeliveries) {
      const { world, workers, bridge } = await started({ workers: 8, handler: { maxDeliveries } });
      times(200, () => bridge.send({ ms: 40_000 }));
      for (const [index, worker] of workers.entries()) world.at(3000 + index * 3000, () => stop(worker));
      await world.run();
      return world;
    }
    const [limited, unlimited] = [await deploy(4), await deploy(Infinity)];

    expect(parkedIn(limited)).toEqual([]);
    expect(durationOf(limited)).toBeLessThan(durationOf(unlimited) * 1.1);
  });

  test('long messages go on running side by side through two rolling deploys of four workers', async () => {
    const { world, workers, bridge } = await started({ workers: 4 });
    const messages = times(40, () => bridge.send({ ms: 60_000 }));
    const isLive = (run) => workers.some(({ process }) => process.name === run.process);
    const running = () => messages.map(({ runs }) => runs.filter(isLive).length);
    await world.runUntil(2000);
    expect(running()).toEqual(Array(40).fill(1));
    for (const worker of [...workers, ...workers]) {
      worker.signal();
      await world.runUntil(world.now + 2000);
      expect(running()).toEqual(Array(40).fill(1));
    }
    await world.run();

    expect(messages.map((message) => finishedRuns(message).length)).toEqual(Array(40).fill(1));
    expect(parkedIn(world)).toEqual([]);
  });

  test.each([1, 100])(
    'a backlog that a broker restart marked as redelivered drains at a third of full speed, at concurrency %i',
    async (concurrency) => {
      async function drainTime(restarts) {
        const { world, bridge } = await started({ workers: 0 });
        world.addQueue('work');
        const messages = times(3000, () => bridge.send());
        if (restarts) world.at(2000, () => world.broker.restart(1000));
        world.at(4000, () => world.addWorker({ queues: { work: { concurrency } } }));
        await world.run();
        const ends = messages.map((message) => finishedRuns(message)[0].endedAt);
        return Math.max(...ends) - 4000;
      }

      expect(await drainTime(true)).toBeLessThan((await drainTime(false)) * 3);
    },
  );

  test('equal requests of a foreign caller all run, though a worker stalls', async () => {
    const { world, workers } = await started();
    const request = world.addForeignCaller().call({ copies: 5, gap: 300, ms: 3000 });
    world.at(1050, () => workers[0].stall(17_000));
    world.at(9000, () => world.addWorker());
    await world.run();

    expect(finishedRuns(request).length).toBeGreaterThanOrEqual(5);
    expect(request.replies.length).toBeGreaterThanOrEqual(5);
  });

  test("a policy for the whole vhost puts nothing of ours in the user's dead-letter queue", async () => {
    const { world, workers, bridge } = await started({ policyTtl: 30_000 });
    const calls = times(4, () => bridge.call({ ms: 2000 }));
    world.at(2000, () => workers[0].kill());
    await world.runUntil(120_000);

    expect(outcomesOf(calls)).toEqual(Array(4).fill('ok'));
    expect(world.broker.deadLetters.length).toBe(0);
  });

  test('a close without grace costs no call, even with maxDeliveries: 2', async () => {
    const { world, workers, bridge } = await started({ handler: { maxDeliveries: 2 } });
    const calls = times(100, () => bridge.call({ ms: 300, timeout: 5000 }));
    world.at(1100, () => workers[0].close(0));
    await world.run();

    expect(outcomesOf(calls)).toEqual(Array(100).fill('ok'));
    expect(bridge.bridge.health().breakers).toEqual({});
  });
});

describe('a redelivered call', () => {
  async function delayOfSecondRun(handler, fault) {
    const { world, workers, bridge } = await started({ handler });
    const call = bridge.call({ ms: 1500, timeout: 3000 });
    world.at(1050, () => world.addWorker({ queues: { work: handler } }));
    world.at(1200, () => fault(world) || workers[0].kill());
    await world.run();
    expect(call.outcome).toBe('ok');
    return call.runs[1].startedAt - 1200;
  }

  test('waits for a ledger that does not answer for a tenth of its time', async () => {
    expect(await delayOfSecondRun({}, ({ broker }) => broker.stopAnswering(...LEDGERS))).toBeLessThan(300);
  });

  test('is not parked for a stalled worker whose liveness queue the broker cannot answer for', async () => {
    const { world, workers, bridge } = await started({ handler: { maxDeliveries: 2 } });
    const call = bridge.call({ ms: 3000 });
    world.at(1100, () => workers[0].cut());
    world.at(2000, () => [workers[0].stall(40_000), world.addWorker({ queues: { work: { maxDeliveries: 2 } } })]);
    world.at(2100, () =>
      world.broker.stopAnswering(...[...world.broker.queues.keys()].filter((name) => name.includes('alive'))),
    );
    await world.run();

    expect([call.outcome, parkedIn(world)]).toEqual(['ok', []]);
  });

  test('keeps its place in front of a backlog, where there is no ledger', async () => {
    const { world, bridge } = await started({ workers: 0 });
    const worker = world.addWorker({ narrow: true, queues: { work: { concurrency: 1 } } });
    await world.runUntil(2000);
    const call = bridge.call({ ms: 500, timeout: 3000 });
    times(20, () => bridge.send({ ms: 500 }));
    world.at(2100, () => worker.close(0));
    await world.run();

    expect(call.outcome).toBe('ok');
  });

  /** Another reader stays the ledger's active consumer, so it can be written and not read. */
  function holdLedger({ broker }) {
    const args = { ...OWN_QUEUE_ARGUMENTS, 'x-expires': 86_400_000, 'x-single-active-consumer': true };
    broker.declareQueue('stashbridge.runs.work', args);
    broker.bus.queue('stashbridge.runs.work').addConsumer({ priority: 0, hasRoom: () => false });
  }

  test('does not wait for the ledger to be read, on its first redelivery from a quorum queue', async () => {
    expect(await delayOfSecondRun({}, holdLedger)).toBeGreaterThan(200);
    expect(await delayOfSecondRun({ queueType: 'quorum' }, holdLedger)).toBeLessThan(20);
  });

  test('has its run recorded although it started before the ledger was read', async () => {
    const { world, bridge } = await started();
    const records = [];
    holdLedger(world);
    world.events.on('published', ({ queue, message, result }) => {
      if (queue === 'stashbridge.runs.work' && result === 'routed') records.push(String(message.body));
    });
    const call = bridge.call({ ms: 100, poison: 'exit', timeout: 3000 });
    await world.runUntil(2300);

    expect(call.deaths).toBe(2);
    expect(records.join()).toContain('"state":"crashed"');
  });
});

describe('errors that the app survives', () => {
  test.each(['throw', 'reject'])('do not make deploys count against a handler that leaks a %s', async (leaks) => {
    const { world, bridge } = await started({ workers: 0 });
    const worker = world.addWorker({ survives: true, graceOnSignal: 0 });
    const messages = times(12, () => bridge.send({ ms: 10_000, leaks }));
    for (let deploy = 1; deploy <= 6; deploy++) world.at(1000 + 2000 * deploy, () => worker.signal());
    await world.run();

    expect(messages.map((message) => finishedRuns(message).length)).toEqual(Array(12).fill(1));
  });

  test('do not excuse a request that kills its process', async () => {
    const { world, bridge } = await started({ workers: 0 });
    world.addWorker({ survives: true });
    times(3, () => bridge.send({ ms: 1000, leaks: 'reject' }));
    const poison = bridge.send({ ms: 100, poison: 'out of memory' });
    await world.run();

    expect([poison.deaths, parkedIn(world)]).toEqual([4, [poison.id]]);
  });
});

describe('a handler that blocks past the heartbeat', () => {
  test('runs at most twice for a one-way message, which is not parked', async () => {
    const { world, bridge } = await started({ workers: 5 });
    const message = bridge.send({ blocks: 20_000 });
    await world.runUntil(120_000);

    expect(message.runs.length).toBeLessThanOrEqual(2);
    expect(finishedRuns(message)).toEqual(message.runs);
    expect(parkedIn(world)).toEqual([]);
  });

  test('runs at most twice for a request in a pack', async () => {
    const { world, workers, bridge } = await started({ workers: 3, handler: { pack: true } });
    // The reply to this call offers packs.
    bridge.call();
    await world.runUntil(1100);
    const published = vi.spyOn(world, 'published');
    const calls = times(8, (index) => bridge.call(index === 3 ? { blocks: 40_000 } : { ms: 10 }));
    await world.runUntil(200_000);

    const [, pack] = published.mock.calls.find(([queue]) => queue === 'work');
    expect(idsIn(pack)).toEqual(calls.map(({ id }) => id));
    expect(calls.map(({ replies }) => replies)).toEqual(calls.map(({ id }) => [{ id }]));
    expect(new Set(calls.map(({ runs }) => runs[0].process)).size).toBeLessThan(workers.length);
    expect(outcomesOf(calls)).toEqual(Array(8).fill('ok'));
    expect(calls[3].runs.length).toBeLessThanOrEqual(2);
  });

  test('does not make a single worker repeat the request that ended just before it', async () => {
    const { world, bridge } = await started();
    const calls = [bridge.call({ ms: 100 }), bridge.call({ ms: 100, blocks: 20_000 })];
    await world.run();

    expect(outcomesOf(calls)).toEqual(['ok', 'ok']);
    expect(calls.map(({ runs }) => runs.length)).toEqual([1, 1]);
  });
});

describe('a poison request', () => {
  test.each([1, 2])('costs at most four processes while the ledger does not answer (workers: %i)', async (workers) => {
    const { world, bridge } = await started({ workers });
    world.broker.stopAnswering(...LEDGERS);
    const call = bridge.call({ poison: 'throw' });
    await world.run();

    expect(call.deaths).toBeLessThanOrEqual(4);
    expect(call.error).toMatchObject(UNKNOWN);
    expect(parkedIn(world)).toEqual([call.id]);
    expect(call.parked).toMatchObject([{ kept: true }]);
  });

  test.each([0, 3, 7])('that is number %i of eight fails no other call, where there is no ledger', async (place) => {
    const { world, bridge } = await started({ workers: 0 });
    world.addWorker({ narrow: true });
    await world.runUntil(2000);
    const calls = times(8, (index) => bridge.call(index === place ? { poison: 'out of memory' } : { ms: 200 }));
    await world.run();

    expect(outcomesOf(calls)).toEqual(times(8, (index) => (index === place ? 'REMOTE' : 'ok')));
    expect(calls[place].deaths).toBe(4);
  });

  test('is told apart from the requests of another bundled copy of the package', async () => {
    const { world, bridge } = await started({ workers: 0 });
    world.addWorker({ queues: { work: {}, other: { ownCopy: true } } });
    await world.runUntil(2000);
    const other = bridge.call({ queue: 'other', ms: 600 });
    const poison = bridge.call({ poison: 'out of memory', ms: 100 });
    await world.run();

    expect([other.outcome, parkedIn(world)]).toEqual(['ok', [poison.id]]);
  });

  test('is told apart from a second one, and from the requests of another queue', async () => {
    const { world, bridge } = await started({ workers: 0 });
    world.addWorker({ queues: { work: {}, other: {} } });
    await world.runUntil(2000);
    const others = times(10, () => bridge.call({ queue: 'other', ms: 600 }));
    const poisons = [bridge.call({ poison: 'exit', ms: 100 }), bridge.call({ poison: 'out of memory' })];
    await world.run();

    expect(others.map(({ replies }) => replies)).toEqual(others.map(({ id }) => [{ id }]));
    expect(poisons).toMatchObject(Array(2).fill({ error: UNKNOWN, parked: [{ kept: true }] }));
    expect(poisons[0].deaths + poisons[1].deaths).toBeLessThanOrEqual(8);
    expect(parkedIn(world)).toEqual(poisons.map(({ id }) => id));
  });

  test('has its neighbours run one at a time, which is logged once with their number', async () => {
    const { world, bridge } = await started();
    times(50, () => bridge.send({ ms: 20_000 }));
    bridge.send({ poison: 'out of memory', ms: 100 });
    await world.run(2_000_000);

    const lines = world.history.filter((line) => line.includes('that were running when a worker died'));
    expect(lines[0]).toMatch(/now run one at a time, to find the cause; 50 are waiting$/);
    expect(lines.at(-1)).toMatch(/no longer wait$/);
    expect(lines.length).toBeLessThanOrEqual(4);
  });

  test.each([
    ['throw', 'with Error: thrown'],
    ['reject', 'with Error: rejected'],
    ['exit', 'with exit code 1'],
    ['out of memory', 'without saying why'],
  ])('is parked with the host and the cause of a death by %s', async (poison, how) => {
    const { world, bridge } = await started();
    const message = bridge.send({ poison });
    await world.run();

    expect(message.parked[0].reason).toContain(`(maxDeliveries is 4); a process on ${hostname()} ended ${how}`);
  });

  test('leaves a handler with a concurrency of 1 in order', async () => {
    const { world, bridge } = await started({ handler: { concurrency: 1, maxDeliveries: 2 } });
    const calls = [bridge.call({ poison: 'exit' }), ...times(3, () => bridge.call())];
    await world.run();

    expect(outcomesOf(calls)).toEqual(['REMOTE', 'ok', 'ok', 'ok']);
    const runs = world.history.flatMap((line) => / runs (r\d+)$/.exec(line)?.[1] ?? []);
    expect(runs).toEqual(['r1', 'r1', 'r2', 'r3', 'r4']);
  });

  test('goes on killing with maxDeliveries: Infinity', async () => {
    const { world, bridge } = await started({ handler: { maxDeliveries: Infinity } });
    const call = bridge.call({ poison: 'exit' });
    await world.runUntil(10_000);

    expect(call.deaths).toBeGreaterThan(4);
  });
});
