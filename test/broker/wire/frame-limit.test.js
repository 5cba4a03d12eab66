import express from 'express';
import { reply } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expect, test, vi } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  failure,
  gate,
  onRabbit,
  pair,
  rawChannel,
  recordingLogger,
  serve,
  unique,
  workerOn,
} from '../../support/fixtures.js';

const url = `${amqpUrl}?frameMax=8192`;
const big = 'x'.repeat(12_000);
const tooLarge = { code: 'REPLY_TOO_LARGE', message: expect.stringContaining('frame_max (8192)') };

onRabbit('headers that do not fit a frame', () => {
  test('fail their own call alone, to the byte', async () => {
    const { bridge, queue } = await pair(url, (body) => body);
    const lengths = Array.from({ length: 300 }, (_, n) => 7850 + n);
    const call = (n) => bridge.call(queue, n, { headers: { a: 'x'.repeat(n), b: [1, { c: null, d: true }, 0.5] } });
    const results = await Promise.all(lengths.map((n) => call(n).catch((error) => error)));
    const fitting = results.findIndex((result) => result instanceof Error);
    expect(fitting).toBeGreaterThan(100);
    expect(results.slice(0, fitting)).toEqual(lengths.slice(0, fitting));
    for (const error of results.slice(fitting)) {
      expect(error).toMatchObject({ code: 'TOO_LARGE', delivered: 'no', message: tooLarge.message });
    }
    expect(await bridge.call(queue, big)).toBe(big);
    expect(bridge.stats().reconnects).toBe(0);
  });

  test('include the description of an HTTP request', async () => {
    const { bridge, queue } = await pair(url, () => 'ok');
    const base = await serve(express().get('/', rpc(bridge, queue)));
    expect((await fetch(`${base}/?q=${big}`)).status).toBe(413);
    expect((await fetch(base)).status).toBe(200);
    expect(bridge.stats().reconnects).toBe(0);
  });

  test.each([
    ['plain', (queue) => queue],
    ['Nest', (queue) => ({ queue, pattern: 'p', dialect: 'nest' })],
  ])('on a %s reply are a failure after one run', async (_name, targetOf) => {
    const [target, logger] = [targetOf(unique()), recordingLogger()];
    const handler = vi.fn(() => reply(1, { headers: { big } }));
    const worker = workerOn(url, { logger }).handle(target, handler);
    await worker.start();
    expect((await failure(bridgeOn(url).call(target, 1))).remote).toMatchObject(tooLarge);
    expect(handler).toHaveBeenCalledOnce();
    expect(worker.stats().reconnects).toBe(0);
    expect(logger.lines).toMatchObject([{ level: 'error', message: tooLarge.message }]);
  });

  test('on a durable reply are a durable failure', async () => {
    const { queue, worker } = await pair(url, () => reply(1, { headers: { big } }));
    const [channel, answer] = [await rawChannel(), gate()];
    const { queue: replyTo } = await channel.assertQueue('', { exclusive: true });
    await channel.consume(replyTo, answer.open, { noAck: true });
    channel.sendToQueue(queue, Buffer.from('1'), {
      replyTo,
      correlationId: 'a',
      headers: { 'x-sb-accept': 'durable' },
    });
    const { content, properties } = await answer;
    expect(JSON.parse(content).error).toMatchObject(tooLarge);
    expect(properties).toMatchObject({ correlationId: 'a', deliveryMode: 2 });
    await expect.poll(() => worker.stats().active).toBe(0);
  });

  test("as a queue's arguments stop the worker from starting", async () => {
    const worker = workerOn(url).handle(unique(), () => {}, { queueArguments: { big } });
    await expect(worker.start()).rejects.toThrow('frame_max (8192)');
  });
});
