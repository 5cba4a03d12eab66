import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { reply } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { amqpUrl, failure, never, next, onRabbit, pair, serve } from '../../support/fixtures.js';

const withStatus = (status) => reply('x', { status: Number(status) });
const codeOf = (call) =>
  call.then(
    () => 'ok',
    ({ code }) => code,
  );

async function* endless() {
  for (;;) yield 1;
}

onRabbit('the default breaker', () => {
  test('stays closed on a route that mostly answers 404', async () => {
    const { bridge, queue } = await pair(amqpUrl, withStatus);
    for (let n = 0; n < 200; n++) expect(await codeOf(bridge.call(queue, n % 10 ? 404 : 500))).toBe('REMOTE');
  });

  test('stays closed for readers that stall', async () => {
    const { bridge, queue } = await pair(amqpUrl, endless);
    await Promise.all(Array.from({ length: 12 }, () => bridge.stream(queue, {}, { timeout: 2000 }).next()));
    await expect.poll(() => bridge.stats().pending).toBe(0);
    expect(bridge.health().breakers).toEqual({});
  });

  test('stays closed for callers who leave less time than the handler has ever needed', async () => {
    const { bridge, queue } = await pair(amqpUrl, () => sleep(200));
    await bridge.call(queue);
    for (let n = 0; n < 15; n++) expect(await codeOf(bridge.call(queue, {}, { timeout: 20 }))).toBe('TIMEOUT');
  });

  test("stays closed for one HTTP client's failures while another succeeds, and opens when both fail", async () => {
    const { bridge, queue } = await pair(amqpUrl, ({ status }) => withStatus(status));
    const base = await serve(express().get('/:who/:status', rpc(bridge, queue, { subject: (req) => req.params.who })));
    const statusOf = async (path) => (await fetch(base + path)).status;
    expect(await statusOf('/ada/200')).toBe(200);
    for (let n = 0; n < 30; n++) expect(await statusOf('/eve/500')).toBe(500);
    expect(await statusOf('/ada/200')).toBe(200);
    for (let n = 0; n < 10; n++) await statusOf(`/${n % 2 ? 'ada' : 'eve'}/500`);
    expect(await statusOf('/bob/200')).toBe(503);
  });

  test('lets others through when one subject alone has opened it', async () => {
    const { bridge, queue } = await pair(amqpUrl, withStatus);
    for (let n = 0; n < 10; n++) await failure(bridge.call(queue, 500, { subject: 'eve' }));
    expect(await codeOf(bridge.call(queue, 500, { subject: 'eve' }))).toBe('CIRCUIT_OPEN');
    expect(await codeOf(bridge.call(queue, 200, { subject: 'ada' }))).toBe('ok');
    expect(bridge.health().breakers).toEqual({});
  });
});

onRabbit('a trial', () => {
  async function halfOpen(handler) {
    const parts = await pair(amqpUrl, (body, ctx) => (typeof body === 'number' ? withStatus(body) : handler(ctx)), {
      bridge: { breaker: { resetTimeout: 200 } },
    });
    for (let n = 0; n < 10; n++) await failure(parts.bridge.call(parts.queue, 500));
    expect((await next(parts.bridge, 'breaker')).state).toBe('half-open');
    return parts;
  }

  test.each([
    ["a stream's first item", endless, (bridge, queue) => bridge.stream(queue).next()],
    [
      'a progress report',
      (ctx) => never(ctx.progress(1)),
      (bridge, queue) => bridge.call(queue, {}, { onProgress() {} }),
    ],
    ['a 4xx', () => withStatus(404), (bridge, queue) => bridge.call(queue)],
  ])('is decided by %s', async (_name, handler, start) => {
    const { bridge, queue } = await halfOpen(handler);
    const change = next(bridge, 'breaker');
    start(bridge, queue).catch(() => {});
    expect((await change).state).toBe('closed');
  });

  test('that shows nothing makes way for another', async () => {
    const { bridge, queue } = await halfOpen(never);
    bridge.call(queue, {}, { timeout: 600_000 }).catch(() => {});
    expect(await codeOf(bridge.call(queue, 200))).toBe('CIRCUIT_OPEN');
    await expect.poll(() => codeOf(bridge.call(queue, 200))).toBe('ok');
  });
});
