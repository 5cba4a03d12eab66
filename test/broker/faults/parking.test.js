import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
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
  proxyTo,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { run, until } from '../../support/processes.js';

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

onRabbit('stashbridge parked', () => {
  test('lists requests without taking them, and prints no control characters', async () => {
    const queue = unique();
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
