import express from 'express';
import { results, rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { BLOCK, fleet } from '../../support/blocking-fleet.js';
import { amqpUrl, asUser, gate, onRabbit, rawChannel, serve, workerOn } from '../../support/fixtures.js';
import { postJson } from '../../support/gateway.js';
import { ASYNC, WAIT } from '../../support/long-calls.js';
import { numbers } from '../../support/packing.js';

onRabbit('a handler that blocks the event loop until the broker drops its connection', () => {
  test.each(['classic', 'quorum'])('answers, runs once and is logged, on a %s queue', async (queueType) => {
    const { queue, workers, bridge, caughtUp, runs } = await fleet(1, { queueType, concurrency: 1 });
    expect(await bridge.call(queue, { n: 1, block: BLOCK })).toBe(1);
    await caughtUp();
    expect(runs(1)).toBe(1);
    expect(workers[0].stderr).toMatch(/event loop stalled for [\d.]+ s.*raise the heartbeat option/);
    expect(workers[0].stderr).toMatch(/lost the connection.*event loop stalled.*heartbeat/);
  });

  test('does not cost its neighbours, or the blocking request behind it, a reply or a second run', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(1);
    const bodies = [
      { n: 1, after: 1000 },
      { n: 2, before: 1000, after: 1000 },
      { n: 3, block: BLOCK, after: 500 },
      { n: 4, block: BLOCK },
      { n: 5 },
    ];
    expect(await Promise.all(bodies.map((body) => bridge.call(queue, body)))).toEqual([1, 2, 3, 4, 5]);
    await caughtUp();
    expect([1, 2, 3, 4, 5].map(runs)).toEqual([1, 1, 1, 1, 1]);
  });

  test.each(['call', 'send'])('does not cost a %s that ended just before it a second run', async (method) => {
    const { queue, workers, bridge, caughtUp, runs } = await fleet(1);
    const first = bridge[method](queue, { n: 1, endsWithNext: true });
    await workers[0].printed(/ran 1/);
    await Promise.all([first, bridge.call(queue, { n: 2, block: BLOCK })]);
    await caughtUp();
    expect([1, 2].map(runs)).toEqual([1, 1]);
  });

  test('answers a long call, which runs once', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(1, { concurrency: 1 });
    const app = express().use(results(bridge));
    const base = await serve(app.post('/jobs', rpc(bridge, queue, { async: true })));
    const accepted = await postJson(`${base}/jobs`, { n: 1, block: BLOCK }, ASYNC);
    const outcome = await fetch(base + accepted.headers.get('location'), { headers: WAIT });
    expect([outcome.status, await outcome.json()]).toEqual([200, 1]);
    await caughtUp();
    expect(runs(1)).toBe(1);
  });

  test('answers although the worker was told to close meanwhile', async () => {
    const { queue, workers, bridge } = await fleet(1);
    const call = bridge.call(queue, { n: 1, block: BLOCK });
    await workers[0].printed(/ran 1/);
    expect(await Promise.all([call, workers[0].stop('SIGTERM')])).toEqual([1, 0]);
  });

  test('runs once for each of two equal messages that have no id', async () => {
    const { queue, workers, caughtUp, runs } = await fleet(1, { concurrency: 1 });
    const channel = await rawChannel();
    const body = Buffer.from(JSON.stringify({ n: 1, block: BLOCK }));
    for (const _ of [1, 2]) channel.sendToQueue(queue, body, { contentType: 'application/json' });
    await workers[0].printed(/ran 1/);
    await caughtUp();
    expect(runs(1)).toBe(2);
  });

  test('runs and answers each of five equal requests from a caller that repeats its id', async () => {
    const { queue, workers, caughtUp, runs } = await fleet(1);
    const channel = await rawChannel();
    const { queue: replyTo } = await channel.assertQueue('', { exclusive: true });
    const replies = [];
    await channel.consume(replyTo, ({ properties }) => replies.push(properties.correlationId), { noAck: true });
    const body = Buffer.from(JSON.stringify({ n: 1, block: BLOCK, blockOnce: true }));
    const properties = { contentType: 'application/json', correlationId: '1', replyTo };
    for (const _ of numbers(5)) channel.sendToQueue(queue, body, properties);
    await workers[0].printed(/ran 1/);
    // A second worker is given all five, and is still busy when the first has answered one and come back.
    const firstIsBack = gate();
    let takenOver = 0;
    const second = workerOn(amqpUrl, { heartbeat: 1 }).handle(queue, ({ n }) => {
      if (n !== 1) return n;
      takenOver++;
      return firstIsBack.then(() => n);
    });
    await second.start();
    await expect.poll(() => takenOver).toBeGreaterThan(0);
    await workers[0].printed(/ended 1/);
    await caughtUp();
    firstIsBack.open();
    await expect.poll(() => runs(1) + takenOver).toBeGreaterThanOrEqual(5);
    await expect.poll(() => replies.length).toBeGreaterThanOrEqual(5);
    expect(new Set(replies)).toEqual(new Set(['1']));
  });

  test('answers on an account that may not declare marks', async () => {
    const { queue, bridge, caughtUp, runs } = await fleet(1, {}, asUser('limited'));
    const calls = [bridge.call(queue, { n: 1, block: BLOCK }), bridge.call(queue, { n: 2 })];
    expect(await Promise.all(calls)).toEqual([1, 2]);
    await caughtUp();
    expect([1, 2].map(runs)).toEqual([1, 1]);
  });
});
