import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import express from 'express';
import { results, rpc } from 'stashbridge/express';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Bridge } from '../../../src/bridge/bridge.js';
import {
  amqpUrl,
  bridgeOn,
  collect,
  failure,
  idleQueue,
  never,
  onRabbit,
  pair,
  rawChannel,
  serve,
  unique,
} from '../../support/fixtures.js';
import { gatewayWith, postJson, summary } from '../../support/gateway.js';
import { keyed } from '../../support/long-calls.js';
import { itemPacedWorker, MiB } from '../../support/slow-clients.js';

const TOO_LARGE = { code: 'BAD_REPLY', delivered: 'yes', message: expect.stringContaining('maxReplyBytes (1000)') };
const limited = { bridge: { maxReplyBytes: 1000 } };
const ofLength = (length) => 'x'.repeat(length);

async function* ofLengths(lengths) {
  for (const length of lengths) yield length ? ofLength(length) : await never();
}

/** A foreign worker that gives one reply to every request. */
async function answering(body, properties) {
  const [queue, channel] = [await idleQueue(amqpUrl), await rawChannel()];
  const answer = ({ properties: { replyTo, correlationId } }) =>
    channel.sendToQueue(replyTo, body, { ...properties, correlationId });
  await channel.consume(queue, answer, { noAck: true });
  return queue;
}

onRabbit('maxReplyBytes', () => {
  test('fails a larger reply, and leaves the breaker closed', async () => {
    const { bridge, queue } = await pair(amqpUrl, ofLength, limited);
    for (let n = 0; n < 15; n++) expect(await failure(bridge.call(queue, 1001))).toMatchObject(TOO_LARGE);
    expect(await bridge.call(queue, 1000)).toHaveLength(1000);
  });

  test.each([
    ['malformed JSON', Buffer.alloc(1001, '{'), { contentType: 'application/json' }],
    ['a failure', Buffer.alloc(1001), { headers: { 'x-sb-reply-status': 500 } }],
    ['what a compressed reply expands to', gzipSync(ofLength(1001)), { contentEncoding: 'gzip' }],
  ])('applies to %s, in every dialect', async (_name, body, properties) => {
    const [bridge, queue] = [bridgeOn(amqpUrl, limited.bridge), await answering(body, properties)];
    for (const target of [queue, { queue, pattern: 'p', dialect: 'nest' }])
      expect(await failure(bridge.call(target))).toMatchObject(TOO_LARGE);
  });

  test('fails a stream at a larger item, after the items before it', async () => {
    const { bridge, queue } = await pair(amqpUrl, ofLengths, limited);
    const items = [];
    expect(await failure(collect(bridge.stream(queue, [1000, 1000, 1001, 1]), items))).toMatchObject(TOO_LARGE);
    expect(items).toHaveLength(2);
  });

  test('fails one answer of a gather', async () => {
    const { bridge, queue } = await pair(amqpUrl, ofLength, limited);
    expect(await bridge.gather(queue, 1001, { count: 1 })).toMatchObject([{ error: TOO_LARGE }]);
  });

  test('fails a call with a larger progress report', async () => {
    const { bridge, queue } = await pair(amqpUrl, (_body, ctx) => ctx.progress(ofLength(1001)), limited);
    const onProgress = vi.fn();
    expect(await failure(bridge.call(queue, {}, { onProgress }))).toMatchObject(TOO_LARGE);
    expect(onProgress).not.toHaveBeenCalled();
  });

  test('is a 502 at the gateway, also for a stored reply and its replay', async () => {
    const { queue } = await pair(amqpUrl, ofLength);
    const routes = [{ method: 'POST', path: '/', target: queue, idempotency: true }];
    const { url } = await gatewayWith({ url: amqpUrl, maxReplyBytes: '1KiB', routes });
    for (const headers of [{}, keyed(), keyed()])
      expect(await summary(await postJson(url, 1025, headers))).toBe('502 BAD_REPLY');
    expect((await postJson(url, 1024, keyed('other'))).status).toBe(200);
  });

  test('by default lets a reply above maxBodyBytes through, also to a long route', async () => {
    const [bridge, queue] = [
      bridgeOn(amqpUrl),
      await answering(Buffer.alloc(5 * MiB, 'x'), { contentType: 'text/plain' }),
    ];
    expect(await bridge.call(queue)).toHaveLength(5 * MiB);
    const url = await serve(express().use(results(bridge), rpc(bridge, queue, { idempotency: true })));
    expect(await (await postJson(url, {}, keyed())).text()).toHaveLength(5 * MiB);
  });
});

onRabbit('a stream of large items', () => {
  test('keeps its worker within 4 MiB of the reader', async () => {
    let made = 0;
    const { bridge, queue } = await pair(amqpUrl, async function* () {
      for (; made < 40; made++) yield ofLength(MiB);
    });
    let read = 0;
    for await (const _item of bridge.stream(queue)) {
      await sleep(10);
      expect(made - ++read).toBeLessThanOrEqual(4);
    }
    expect(read).toBe(40);
  });

  test('comes whole when sizes change along the way', async () => {
    const { bridge, queue } = await pair(amqpUrl, ofLengths);
    const lengths = [
      ...Array(40).fill(1),
      4 * MiB,
      1,
      4 * MiB,
      ...Array(40).fill(200_000),
      ...Array(70).fill(2),
      4 * MiB,
    ];
    expect((await collect(bridge.stream(queue, lengths))).map(({ length }) => length)).toEqual(lengths);
  });

  test('grants less to a worker that counts only items', async () => {
    const [queue, streams] = [unique(), { begun: 0, sent: 0 }];
    onTestFinished((await itemPacedWorker(amqpUrl, queue, ofLength(MiB), streams)).close);
    let read = 0;
    for await (const _item of bridgeOn(amqpUrl).stream(queue)) {
      await sleep(10);
      expect(streams.sent).toBeLessThanOrEqual(Math.max(32, ++read + 4));
      if (read === 50) break;
    }
    expect(read).toBe(50);
  });

  test.each(['bytes', 'only items'])('goes on after credit is lost, with a worker that counts %s', async (kind) => {
    const { bridge, queue } = await pair(amqpUrl, ofLengths);
    const target = kind === 'bytes' ? queue : unique();
    if (target !== queue) onTestFinished((await itemPacedWorker(amqpUrl, target, ofLength(MiB), { sent: 0 })).close);
    const send = vi.spyOn(Bridge.coreOf('test', bridge).control, 'send').mockImplementation(() => {});
    const items = bridge.stream(target, Array(40).fill(MiB));
    for (let n = 0; n < (kind === 'bytes' ? 4 : 32); n++) await items.next();
    send.mockRestore();
    expect((await items.next()).value).toHaveLength(MiB);
  });

  test('sends no credit while its reader has stalled or its worker is idle', async () => {
    const { bridge, queue } = await pair(amqpUrl, ofLengths);
    const [stalled, idle] = [bridge.stream(queue, Array(9).fill(4 * MiB)), bridge.stream(queue, [4 * MiB, 1, 0])];
    await Promise.all([stalled.next(), idle.next(), idle.next()]);
    await sleep(1000);
    const send = vi.spyOn(Bridge.coreOf('test', bridge).control, 'send');
    await sleep(1100);
    expect(send).not.toHaveBeenCalled();
  });

  test('with an item that cannot be decoded fails when that item is read', async () => {
    const headers = { 'x-sb-reply-kind': 'item', 'x-sb-reply-seq': 0 };
    const [bridge, queue] = [
      bridgeOn(amqpUrl),
      await answering(Buffer.from('{'), { contentType: 'application/json', headers }),
    ];
    expect(await failure(collect(bridge.stream(queue)))).toMatchObject({ code: 'BAD_REPLY', delivered: 'yes' });
    expect(bridge.stats().pending).toBe(0);
  });
});
