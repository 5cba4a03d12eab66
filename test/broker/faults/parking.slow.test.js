import { Transform } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { AggregatorRegistry } from 'prom-client';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ledgerQueueOf, OWN_QUEUE_ARGUMENTS } from '../../../src/wire/parking.js';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  gate,
  never,
  next,
  onBothTransports,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  recordingLogger,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { run, until } from '../../support/processes.js';
import { relayTo } from '../../support/relay.js';

/** Has a worker take `count` requests and abandon them, so that the next worker gets them as redelivered. */
async function interrupt(url, queue, count, send) {
  const worker = workerOn(url).handle(queue, never);
  await worker.start();
  const sent = send();
  await until(() => worker.stats().active === count);
  await worker.close({ grace: 0 });
  return { sent };
}

/** Parks a call with each body. */
async function park(url, queue, bodies) {
  const bridge = bridgeOn(url);
  const call = (body) => failure(bridge.call(queue, body, { headers: { tenant: 'a' } }));
  const { sent } = await interrupt(url, queue, bodies.length, () => Promise.all(bodies.map(call)));
  const events = [];
  const worker = workerOn(url)
    .handle(queue, never, { maxDeliveries: 1 })
    .on('parked', (event) => events.push(event));
  await worker.start();
  const errors = await sent;
  await worker.close();
  return { errors, events, worker };
}

const cli = (...args) => run(process.execPath, ['dist/cli/main.js', 'parked', ...args, '--url', amqpUrl]);
const list = async (queue) =>
  (await cli(queue, '--json')).stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

test.each([
  ['declare', 'stashbridge.parked.', /cannot read "stashbridge.parked\..*did not answer/],
  ['declare', 'stashbridge.parked-2.', /cannot read "stashbridge.parked-2\..*did not answer/],
  ['consume', 'stashbridge.parked.', /only 0 of 1 parked requests arrived/],
])('the command changes nothing and ends when a %s of %s* gets no answer', async (hanging, prefix, message) => {
  const queue = unique();
  await park(amqpUrl, queue, [1]);
  const relay = await relayTo(amqpUrl, (method, name) => method === hanging && name === prefix + queue);
  const args = ['dist/cli/main.js', 'parked', queue, '--drop', '--url', relay.url];
  expect(await run(process.execPath, args).catch((error) => error)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
  await expect.poll(() => list(queue), { timeout: 5000 }).toHaveLength(1);
});

test('maxDeliveries must be a whole number above 0', () => {
  for (const maxDeliveries of [0, 1.5, '4']) {
    expect(() => workerOn('memory://').handle('q', never, { maxDeliveries })).toThrow(
      /"maxDeliveries" must be a whole/,
    );
  }
});

onBothTransports('parking', (url) => {
  test('answers the caller, and shows in an event and a metric', async () => {
    const queue = unique();
    const { errors, events, worker } = await park(url, queue, ['a']);
    expect(errors).toMatchObject([{ delivered: 'maybe', remote: { code: 'OUTCOME_UNKNOWN' } }]);
    expect(events).toMatchObject([{ queue, kept: true, reason: expect.stringContaining('maxDeliveries is 1') }]);
    const metrics = await worker.registry.metrics();
    expect(metrics).toContain(`stashbridge_worker_parked_total{queue="${queue}"} 1`);
    expect(metrics).toContain(`stashbridge_worker_last_parked_timestamp_seconds{queue="${queue}"}`);
  });

  test('shows its latest time, and one disconnected process, when registries are aggregated', async () => {
    const { worker: closed } = await park(url, unique(), ['a']);
    const [down, up] = await Promise.all(
      [closed, (await pair(url, never)).worker].map(({ registry }) => registry.getMetricsAsJSON()),
    );
    const valueIn = (metrics, name) => metrics.find((metric) => metric.name.includes(name)).values[0].value;
    const all = await AggregatorRegistry.aggregate([down, down, up]).getMetricsAsJSON();
    expect(valueIn(all, 'worker_connected')).toBe(0);
    expect(valueIn(all, 'last_parked')).toBe(valueIn(down, 'last_parked'));
  });

  test('keeps apart two queues whose names take 255 bytes and differ only at the end', async () => {
    const stem = `${unique()}${'é'.repeat(108)}`;
    for (const end of ['a', 'b']) expect((await park(url, stem + end, [end])).events).toMatchObject([{ kept: true }]);
    if (url === amqpUrl) expect(await list(`${stem}b`)).toMatchObject([{ body: 'b' }]);
  });
});

onRabbit('a redelivered request', () => {
  test.each(['guest', 'limited'])('is answered after more cut links than maxDeliveries, as %s', async (user) => {
    const queue = unique('open');
    await (await rawChannel()).assertQueue(queue);
    const proxy = await proxyTo(asUser(user));
    let runs = 0;
    const cutFiveTimes = () => (++runs > 5 ? runs : never(proxy.cut()));
    await workerOn(proxy.url).handle(queue, cutFiveTimes, { maxDeliveries: 2 }).start();
    expect(await bridgeOn(amqpUrl).call(queue)).toBe(6);
  });

  test('still runs while another consumer holds the ledger', async () => {
    const queue = unique();
    const channel = await rawChannel();
    const args = { ...OWN_QUEUE_ARGUMENTS, 'x-expires': 86_400_000, 'x-single-active-consumer': true };
    await channel.assertQueue(ledgerQueueOf(queue), { arguments: args });
    await channel.consume(ledgerQueueOf(queue), () => {});
    const bridge = bridgeOn(amqpUrl);
    const { sent } = await interrupt(amqpUrl, queue, 1, () => bridge.call(queue, 'old'));
    const order = [];
    await workerOn(amqpUrl)
      .handle(queue, (body) => order.push(body))
      .start();
    await Promise.all([sent, bridge.call(queue, 'fresh')]);
    expect(order).toEqual(['fresh', 'old']);
  });

  test('keeps its deadline and its encoding when it has to be copied', async () => {
    const queue = unique('open');
    const channel = await rawChannel();
    const properties = { contentType: 'text/plain', contentEncoding: 'gzip', expiration: '60000', headers: { a: [1] } };
    await interrupt(amqpUrl, queue, 1, () => channel.sendToQueue(queue, gzipSync('hello'), properties));
    const seen = gate();
    const handler = (body, { headers, redelivered, remaining }) =>
      seen.open([body, headers, redelivered, remaining() <= 60_000]);
    await workerOn(asUser('limited')).handle(queue, handler).start();
    expect(await seen).toEqual(['hello', { a: [1] }, true, true]);
  });
});

const failOnBad = (body) => (body === 'good' ? body : Promise.reject(new Error('the database is down')));
const sendMany = (bridge, queue, count) => Promise.all(Array.from({ length: count }, (_, n) => bridge.send(queue, n)));
const depth = async (channel, queue) => (await channel.checkQueue(queue)).messageCount;
const unparked = async ({ registry }) =>
  (await registry.getSingleMetric('stashbridge_worker_unparked_messages').get()).values[0].value;
const eventually = (read) => expect.poll(read, { timeout: 20_000 });

/** The parked queue refuses everything until it is purged. Deleting it would confirm a message that is on its way in. */
async function fillParkedQueue(channel, queue) {
  const name = `stashbridge.parked.${queue}`;
  await channel.assertQueue(name, { arguments: { 'x-max-length-bytes': 10_000, 'x-overflow': 'reject-publish' } });
  channel.sendToQueue(name, Buffer.alloc(10_000));
  await eventually(() => depth(channel, name)).toBe(1);
}

/** Passes on each frame unless `see` returns false for it. */
function watchFrames(see) {
  let rest;
  return new Transform({
    transform(chunk, _encoding, done) {
      // The protocol header comes first, and is not a frame.
      if (!rest) this.push(chunk.subarray(0, 8));
      rest = rest ? Buffer.concat([rest, chunk]) : chunk.subarray(8);
      while (rest.length >= 8 && rest.length >= 8 + rest.readUInt32BE(3)) {
        const frame = rest.subarray(0, 8 + rest.readUInt32BE(3));
        rest = rest.subarray(frame.length);
        if (see(frame) !== false) this.push(frame);
      }
      done();
    },
  });
}

/** Passes on nothing more of a channel once it sends a method of this AMQP class that names the queue. */
function swallowChannel(methodClass, queue) {
  const swallowed = new Set();
  return watchFrames((frame) => {
    const channel = frame.readUInt16BE(1);
    if (frame[0] === 1 && frame.readUInt16BE(7) === methodClass && frame.includes(queue)) swallowed.add(channel);
    return !swallowed.has(channel);
  });
}

onRabbit('a failed message without a reply address', () => {
  test.each([
    { 'x-queue-type': 'classic', 'x-max-length': 10_000, 'x-max-length-bytes': 256 * 1024 * 1024 },
    { 'x-max-length': 1 },
  ])('stays out of a parked queue that drops, and both queues are replayed (%#)', async (args) => {
    const [{ bridge, worker, queue }, channel] = [await pair(amqpUrl, failOnBad), await rawChannel()];
    await channel.assertQueue(`stashbridge.parked.${queue}`, { arguments: args });
    channel.sendToQueue(`stashbridge.parked.${queue}`, Buffer.from('old'));
    await sendMany(bridge, queue, 3);
    await eventually(async () => (await list(queue)).map(({ body }) => body).sort()).toEqual(['0', '1', '2', 'old']);
    expect(await depth(channel, `stashbridge.parked.${queue}`)).toBe(1);
    await worker.close();
    await cli(queue, '--replay');
    expect([await depth(channel, queue), await list(queue)]).toEqual([4, []]);
  });

  test.each(['classic', 'quorum'])('holds up nothing on a %s queue while parking is refused', async (queueType) => {
    const [handler, logger, channel] = [vi.fn(failOnBad), recordingLogger(), await rawChannel()];
    const options = { handle: { concurrency: 4, queueType }, worker: { logger } };
    const { bridge, worker, queue } = await pair(amqpUrl, handler, options);
    await fillParkedQueue(channel, queue);
    await sendMany(bridge, queue, 300);
    expect(await bridge.call(queue, 'good')).toBe('good');
    await eventually(() => unparked(worker)).toBe(300);
    expect(logger.lines.filter(({ message }) => /refused it. It stays unacked/.test(message))).toHaveLength(300);
    await channel.purgeQueue(`stashbridge.parked.${queue}`);
    await eventually(() => unparked(worker)).toBe(0);
    await worker.close();
    expect([await depth(channel, queue), await depth(channel, `stashbridge.parked.${queue}`)]).toEqual([0, 300]);
    expect(handler).toHaveBeenCalledTimes(301);
  });

  test('is parked with hundreds of others on a bounded number of channels', async () => {
    let highest = 0;
    // The number of a channel that has closed is used again.
    const noteChannels = (frame) => {
      if (frame[0] === 1) highest = Math.max(highest, frame.readUInt16BE(1));
    };
    const proxy = await proxyTo(amqpUrl, { rewrite: () => watchFrames(noteChannels) });
    const [queue, channel, release] = [unique(), await rawChannel(), gate()];
    const worker = workerOn(proxy.url).handle(queue, () => release.then(failOnBad), { concurrency: 300 });
    await worker.start();
    await sendMany(bridgeOn(amqpUrl), queue, 300);
    await eventually(() => worker.stats().active).toBe(300);
    release.open();
    await eventually(() => worker.stats().active).toBe(0);
    await eventually(() => depth(channel, `stashbridge.parked.${queue}`)).toBe(300);
    expect(highest).toBeLessThan(100);
  });

  test('runs again before the broker would close its channel for want of an ack', async () => {
    const handler = vi.fn().mockRejectedValueOnce(new Error('down'));
    const [{ bridge, worker, queue }, channel] = [await pair(amqpUrl, handler), await rawChannel()];
    await fillParkedQueue(channel, queue);
    await bridge.send(queue, 1);
    await eventually(() => unparked(worker)).toBe(1);
    const now = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 600_000);
    onTestFinished(() => clock.mockRestore());
    await eventually(() => handler.mock.calls.length).toBe(2);
    await eventually(() => unparked(worker)).toBe(0);
  });

  test.each([
    ['declare', 50, /did not declare/],
    ['confirm', 60, /did not confirm/],
  ])('holds up nothing when its %s is never answered', async (_, methodClass, problem) => {
    const [queue, logger] = [unique(), recordingLogger()];
    const proxy = await proxyTo(amqpUrl, { rewrite: () => swallowChannel(methodClass, `stashbridge.parked.${queue}`) });
    const worker = workerOn(proxy.url, { logger }).handle(queue, failOnBad, { concurrency: 2 });
    await worker.start();
    const bridge = bridgeOn(amqpUrl);
    await sendMany(bridge, queue, 20);
    expect(await bridge.call(queue, 'good')).toBe('good');
    await eventually(() => unparked(worker)).toBe(20);
    expect(logger.lines.at(-1).message).toMatch(problem);
    await worker.close({ grace: 0 });
    const channel = await rawChannel();
    await eventually(() => depth(channel, queue)).toBe(20);
  });

  test('that crashes workers is kept when it cannot be parked', async () => {
    const [queue, channel, handler] = [unique(), await rawChannel(), vi.fn(failOnBad)];
    await fillParkedQueue(channel, queue);
    await interrupt(amqpUrl, queue, 1, () => channel.sendToQueue(queue, Buffer.from('poison')));
    const worker = workerOn(amqpUrl).handle(queue, handler, { maxDeliveries: 1, concurrency: 1 });
    await worker.start();
    expect(await bridgeOn(amqpUrl).call(queue, 'good')).toBe('good');
    await channel.purgeQueue(`stashbridge.parked.${queue}`);
    await eventually(() => list(queue)).toMatchObject([{ body: 'poison', reason: expect.stringMatching(/was lost/) }]);
    expect(handler).toHaveBeenCalledOnce();
  });

  test("from another producer is parked, without the broker's counts", async () => {
    const [{ worker, queue }, channel] = [await pair(amqpUrl, failOnBad), await rawChannel()];
    const parked = next(worker, 'parked');
    channel.sendToQueue(queue, Buffer.from('bad'), { headers: { 'x-acquired-count': 3, a: 1 } });
    await parked;
    const { headers } = (await channel.get(`stashbridge.parked.${queue}`)).properties;
    expect([headers.a, headers['x-acquired-count']]).toEqual([1, undefined]);
  });

  test('from another producer is dead-lettered if its queue has an exchange for that', async () => {
    const [dead, channel] = [unique(), await rawChannel()];
    await channel.assertQueue(dead);
    const queueArguments = { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': dead };
    const { bridge, worker, queue } = await pair(amqpUrl, failOnBad, { handle: { queueArguments } });
    for (const body of ['good', 'bad', 'good', 'bad']) {
      channel.sendToQueue(queue, Buffer.from(body), { contentType: 'text/plain' });
    }
    await eventually(() => depth(channel, dead)).toBe(2);
    await bridge.call(queue, 'good');
    await worker.close();
    expect([await depth(channel, queue), await depth(channel, dead), await list(queue)]).toEqual([0, 2, []]);
    expect((await channel.get(dead)).properties.headers['x-first-death-reason']).toBe('rejected');
  });
});

onRabbit('a failed message of a quorum queue', () => {
  const quorum = { 'x-queue-type': 'quorum', 'x-overflow': 'reject-publish', 'x-delivery-limit': 1_000_000 };

  test.each([
    ['stashbridge.parked.', { queueType: 'quorum' }],
    ['stashbridge.parked.', { declare: false }],
    ['stashbridge.parked-2.', {}],
  ])('is parked in a quorum queue, %s* (%j)', async (prefix, options) => {
    const [queue, channel] = [unique(), await rawChannel()];
    const more = options.queueType
      ? {}
      : { 'x-max-length': 9, 'x-single-active-consumer': true, 'x-delivery-limit': 9 };
    await channel.assertQueue(queue, { arguments: { 'x-queue-type': 'quorum', ...more } });
    // Version 1.0 has declared the first queue.
    const classic = { 'x-queue-type': 'classic', 'x-overflow': 'reject-publish' };
    if (prefix.includes('2')) await channel.assertQueue(`stashbridge.parked.${queue}`, { arguments: classic });
    const worker = workerOn(amqpUrl).handle(queue, failOnBad, options);
    const parked = next(worker, 'parked');
    await worker.start();
    await bridgeOn(amqpUrl).send(queue, 'bad');
    await parked;
    await eventually(async () => (await channel.assertQueue(prefix + queue, { arguments: quorum })).messageCount).toBe(
      1,
    );
  });

  test('outlasts more listings than a delivery limit allows, with thousands of others', async () => {
    const [queue, channel] = [unique(), await rawChannel()];
    const name = `stashbridge.parked.${queue}`;
    await channel.assertQueue(name, { arguments: { ...quorum, 'x-delivery-limit': 1 } });
    const bodies = Array.from({ length: 2100 }, (_, n) => String(n));
    for (const body of bodies) channel.sendToQueue(name, Buffer.from(body), { persistent: true });
    for (let listing = 0; listing < 3; listing++) {
      await eventually(() => depth(channel, name)).toBe(bodies.length);
      expect((await list(queue)).map(({ body }) => body)).toEqual(bodies);
    }
  });
});

onRabbit('stashbridge parked', () => {
  test('lists requests without taking them, and prints no control characters', async () => {
    const queue = unique();
    expect(await cli(queue)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`there is no queue "${queue}"`),
    });
    await (await rawChannel()).assertQueue(queue);
    expect(await cli(queue)).toMatchObject({ code: 0, stdout: `0 parked requests of "${queue}".\n` });
    await park(amqpUrl, queue, ['\u001b[2Jtext']);
    await park(amqpUrl, queue, [Buffer.from([255])]);
    expect((await cli(queue)).stdout).toMatch(/maxDeliveries is 1.*\\x1b\[2Jtext.*2 parked requests/s);
    expect(await list(queue)).toMatchObject([
      { body: '\u001b[2Jtext', headers: { tenant: 'a' } },
      { bodyBase64: '/w==' },
    ]);
  });

  test('replays one request without its deadline, and drops the rest', async () => {
    const queue = unique();
    await park(amqpUrl, queue, ['a', 'b']);
    const { id } = (await list(queue)).find(({ body }) => body === 'b');
    const seen = gate();
    const worker = workerOn(amqpUrl).handle(queue, (body, ctx) => seen.open([body, ctx.headers, ctx.remaining()]));
    const ended = next(worker, 'request');
    await worker.start();
    expect((await cli(queue, '--replay', '--id', id)).stdout).toContain('Replayed 1 parked request ');
    expect(await seen).toEqual(['b', { tenant: 'a' }, Infinity]);
    expect(await ended).toMatchObject({ outcome: 'ok' });
    expect((await cli(queue, '--drop')).stdout).toContain('Dropped 1 parked request ');
    expect(await list(queue)).toEqual([]);
  });

  test("picks requests by their reason, and takes the name in the worker's log", async () => {
    const { bridge, worker, queue } = await pair(amqpUrl, (text) => new Error(text));
    for (const text of ['disk full', 'bad input', 'disk gone'])
      await Promise.all([next(worker, 'parked'), bridge.send(queue, text)]);
    expect(await cli(queue, '--drop', '--reason', '')).toMatchObject({ code: 2 });
    expect(
      (await cli(`stashbridge.parked.${queue}`, '--drop', '--reason', 'full', '--reason', 'gone')).stdout,
    ).toContain('Dropped 2 parked');
    expect(await list(queue)).toMatchObject([{ body: 'bad input' }]);
  });

  test('loses nothing when a replay fails midway, or an id is unknown', async () => {
    const queue = unique();
    await park(amqpUrl, queue, ['a', 'b', 'c']);
    const channel = await rawChannel();
    await channel.deleteQueue(queue);
    await channel.assertQueue(queue, { arguments: { 'x-max-length': 1, 'x-overflow': 'reject-publish' } });
    expect(await cli(queue, '--replay')).toMatchObject({ code: 1, stderr: expect.stringContaining('after 1 of 3') });
    expect(await cli(queue, '--drop', '--id', 'x')).toMatchObject({ code: 1, stderr: expect.stringContaining('"x"') });
    expect(await list(queue)).toHaveLength(2);
  });

  test('refuses a command line that makes no sense', async () => {
    expect(await cli()).toMatchObject({ code: 2 });
    expect(await cli('q', '--replay', '--drop')).toMatchObject({ code: 2 });
  });
});
