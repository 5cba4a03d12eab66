import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { results, rpc } from 'stashbridge/express';
import { expect, onTestFinished, test } from 'vitest';
import { amqpUrl, asUser, bridgeOn, failure, onRabbit, rawChannel, serve, unique } from '../../support/fixtures.js';
import { startFleet } from '../../support/fleet.js';
import { until } from '../../support/processes.js';

const UNKNOWN = { code: 'REMOTE', delivered: 'maybe', remote: { code: 'OUTCOME_UNKNOWN' } };
const SLOW = { timeout: 60_000 };

async function fleetOn(queues, options, url = amqpUrl) {
  const fleet = await startFleet(url, queues, options);
  onTestFinished(fleet.stop);
  return { fleet, bridge: bridgeOn(amqpUrl, { timeout: 50_000 }) };
}

const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);
const callEach = (bridge, queue, ns, ms) => Promise.all(ns.map(async (n) => (await bridge.call(queue, { n, ms })).n));

async function takeParked(queue) {
  const channel = await rawChannel();
  const parked = [];
  for (;;) {
    const message = await channel.get(`stashbridge.parked.${queue}`, { noAck: true });
    if (!message) return parked;
    parked.push({ ...JSON.parse(message.content), ...message.properties });
  }
}

async function queueForLimitedUser() {
  const queue = unique('open');
  await (await rawChannel()).assertQueue(queue);
  return queue;
}

onRabbit('a request that kills its worker', () => {
  test.each([
    ['exits at once, on a classic queue', { crash: 'exit' }, {}],
    ['is killed at once, on a quorum queue with three workers', { crash: 'kill' }, { queueType: 'quorum', size: 3 }],
    ['throws later, while its neighbours still run', { crash: 'throw', ms: 200 }, {}],
    ['exits with code 0 in a batch', { crash: 'exitZero' }, { batchSize: 100 }],
    ['is killed after a signal that its process survives', { crash: 'killAfterSighup' }, {}],
    ['closes its worker after an uncaught error', { crash: 'close' }, {}],
    ['sends itself SIGTERM after an uncaught error', { crash: 'signalSelf' }, {}],
    ['emits SIGTERM after an uncaught error', { crash: 'emitSignal' }, {}],
  ])('costs four processes and no other call when it %s', SLOW, async (_how, poison, options) => {
    const queue = unique();
    const { fleet, bridge } = await fleetOn([queue], options);
    const [before, error, after] = await Promise.all([
      callEach(bridge, queue, range(0, 20), 600),
      failure(bridge.call(queue, { n: 20, ...poison })),
      callEach(bridge, queue, range(21, 40), 600),
    ]);
    expect(error).toMatchObject(UNKNOWN);
    expect([...before, 20, ...after]).toEqual(range(0, 40));
    await expect.poll(() => fleet.programs.filter(({ alive }) => !alive)).toHaveLength(4);
    const throws = ['throw', 'close', 'signalSelf', 'emitSignal'].includes(poison.crash);
    const cause = throws ? 'Error: poison from amqp://db' : { exit: 'exit code 1' }[poison.crash];
    const reason = expect.stringMatching(`4 times.*a process on .+ ended ${cause ? `with ${cause}$` : ''}`);
    expect(await takeParked(queue)).toMatchObject([
      { n: 20, expiration: undefined, headers: { 'x-sb-parked-reason': reason } },
    ]);
  });

  test('is parked alone, from a steady stream on a quorum queue where there is no ledger', SLOW, async () => {
    const queue = unique('open');
    await (await rawChannel()).assertQueue(queue, { arguments: { 'x-queue-type': 'quorum' } });
    await (await rawChannel()).assertQueue(`stashbridge.parked.${queue}`);
    const { fleet, bridge } = await fleetOn([queue], {}, asUser('limited'));
    const ended = () => new Set(fleet.programs.flatMap(({ stdout }) => stdout.match(/^ended \d+$/gm) ?? [])).size;
    const parked = () => fleet.programs.flatMap(({ stderr }) => stderr.match(/will not be run again/g) ?? []).length;
    const send = (n) => bridge.send(queue, n === 10 ? { n, ms: 20, crash: 'kill' } : { n, ms: n < 20 ? 200 : 20 });
    await Promise.all(range(0, 20).map(send));
    for (const n of range(20, 60)) await Promise.all([send(n), sleep(50)]);
    await until(() => ended() + parked() >= 60, 50_000);
    expect([await takeParked(queue), fleet.deaths]).toMatchObject([[{ n: 10 }], 4]);
  });

  test('is not suspected in a last run that the broker took back from a live consumer', SLOW, async () => {
    const [queue, channel] = [unique('open'), await rawChannel()];
    for (const name of [queue, `stashbridge.parked.${queue}`]) await channel.assertQueue(name);
    // RabbitMQ 4.3 adds the last header, and no delivery count, when a cancel overtakes a quorum queue's delivery.
    const headers = { 'x-sb-runs': 3, 'x-sb-turn': 1, 'x-sb-alone': 1, 'x-acquired-count': 1 };
    channel.sendToQueue(queue, Buffer.from('{"n":1}'), { contentType: 'application/json', headers });
    await until(async () => (await channel.checkQueue(queue)).messageCount === 1);
    channel.nack(await channel.get(queue));
    const [program] = (await fleetOn([queue], {}, asUser('limited'))).fleet.programs;
    await until(() => program.stdout.includes('ended 1') || program.stderr.includes('will not be run again'));
    expect(program.stdout).toContain('ended 1');
  });

  test('is parked even without an id or a reply address', SLOW, async () => {
    const queue = unique();
    const { fleet } = await fleetOn([queue], { maxDeliveries: 3 });
    (await rawChannel()).sendToQueue(queue, Buffer.from('{"n":1,"crash":"exit"}'), { messageId: 'm', type: 't' });
    await until(() => fleet.programs.at(-1).stderr.includes('will not be run again'), 50_000);
    expect(fleet.deaths).toBe(3);
    expect(await takeParked(queue)).toMatchObject([{ n: 1, messageId: 'm', type: 't' }]);
  });

  test("ends a long call's poll", SLOW, async () => {
    const queue = unique();
    const { fleet, bridge } = await fleetOn([queue], { maxDeliveries: 2 });
    const app = express().use(express.json()).use(results(bridge));
    const base = await serve(app.post('/', rpc(bridge, queue, { async: true, timeout: 600_000 })));
    const headers = { 'content-type': 'application/json', prefer: 'respond-async' };
    const accepted = await fetch(base, { method: 'POST', headers, body: '{"crash":"exit"}' });
    const poll = async () => (await fetch(new URL(accepted.headers.get('location'), base))).text();
    await expect.poll(poll, { timeout: 50_000 }).toContain('OUTCOME_UNKNOWN');
    expect(fleet.deaths).toBe(2);
  });

  test.each(['exit', 'kill'])(
    'costs four processes of an account that may declare nothing, by %s',
    SLOW,
    async (crash) => {
      const queue = await queueForLimitedUser();
      const { fleet, bridge } = await fleetOn([queue], {}, asUser('limited'));
      const [before, error, after] = await Promise.all([
        callEach(bridge, queue, range(0, 5), 300),
        failure(bridge.call(queue, { n: 5, crash })),
        callEach(bridge, queue, range(6, 10), 300),
      ]);
      expect(error).toMatchObject(UNKNOWN);
      expect([...before, 5, ...after]).toEqual(range(0, 10));
      expect(fleet.deaths).toBe(4);
      await fleet.programs.at(-1).printed(/could not be kept/);
    },
  );
});

onRabbit('a request that meets rolling restarts', () => {
  test.each(['guest', 'limited'])('is answered after more of them than maxDeliveries, as %s', SLOW, async (user) => {
    const queue = await queueForLimitedUser();
    const { fleet, bridge } = await fleetOn([queue], { maxDeliveries: 2 }, asUser(user));
    const call = bridge.call(queue, { n: 1, ms: 2000 });
    for (const runs of [1, 2, 3]) {
      await until(() => fleet.runs().length === runs);
      await fleet.programs.at(-1).stop('SIGTERM');
    }
    expect(await call).toEqual({ n: 1, redelivered: true });
    expect(fleet.runs()).toHaveLength(4);
  });
});
