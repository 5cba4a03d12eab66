import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { ReplyError } from 'stashbridge';
import { results, rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { failure, idleQueue, next, onBothTransports, pair, serve, unique } from '../../support/fixtures.js';
import { postJson } from '../../support/gateway.js';

const aborted = ({ signal }) => signal.aborted || once(signal, 'abort');

onBothTransports('a handler that stops at its deadline', (url) => {
  async function stopping(options) {
    const nowhere = await idleQueue(url);
    const ways = {
      signal: (ctx) => aborted(ctx),
      refusal: async (ctx) => Promise.reject(new ReplyError('Stopped', { status: 408, data: await aborted(ctx) })),
      clock: async (ctx) => {
        while (ctx.remaining() > 0) await sleep(1);
      },
      innerCall: (ctx) => made.bridge.call(nowhere, 1, { ctx, fallback: null }),
      never: () => sleep(400),
    };
    const handler = async ({ way }, ctx) => {
      await ways[way](ctx);
      return way === 'never' ? 'whole' : 'part';
    };
    const made = await pair(url, handler, { bridge: { breaker: false }, handle: options });
    return made;
  }

  test.each(['signal', 'refusal', 'clock', 'innerCall'])('by its %s gives TIMEOUT, and sends nothing', async (way) => {
    const { bridge, worker, queue } = await stopping();
    const outcomes = [];
    worker.on('request', ({ outcome }) => outcomes.push(outcome));
    const calls = Array.from({ length: 50 }, (_, n) => failure(bridge.call(queue, { way }, { timeout: 300 + n })));
    expect(new Set((await Promise.all(calls)).map(({ code }) => code))).toEqual(new Set(['TIMEOUT']));
    await expect.poll(() => worker.stats().active).toBe(0);
    expect(new Set(outcomes)).toEqual(new Set(['expired']));
  });

  test.each([
    ['signal', 504],
    ['refusal', 504],
    ['never', 200],
  ])('by %s is replayed as %i, also behind a rate limit', async (way, status) => {
    const { bridge, worker, queue } = await stopping({ rateLimit: { limit: 100 } });
    const app = express().use(results(bridge));
    app.post('/warm', rpc(bridge, queue, { idempotency: true, name: 'warm' }));
    const base = await serve(app.post('/', rpc(bridge, queue, { timeout: 300, idempotency: true })));
    await postJson(`${base}/warm`, { way: 'never' }, { 'idempotency-key': 'warm' });
    await expect.poll(() => worker.stats().active).toBe(0);
    const post = async () => (await postJson(base, { way }, { 'idempotency-key': 'k' })).status;
    const ended = next(worker, 'request');
    expect(await post()).toBe(504);
    await ended;
    await expect.poll(post).not.toBe(409);
    expect(await post()).toBe(status);
  });
});

test('a late result is kept if only a finished inner call and later middleware used the context', async () => {
  const url = `memory://${unique()}`;
  const inner = await pair(url, () => 'charged');
  const { bridge, worker, queue } = await pair(url, async (_body, ctx) => {
    const result = await inner.bridge.call(inner.queue, {}, ctx);
    await sleep(400);
    return result;
  });
  worker.use((_body, ctx, next) => next().finally(() => [ctx.remaining(), ctx.signal]));
  const base = await serve(express().use(results(bridge), rpc(bridge, queue, { idempotency: true, timeout: 300 })));
  const post = () => fetch(base, { method: 'POST', headers: { 'idempotency-key': 'k' } });
  expect((await post()).status).toBe(504);
  await expect.poll(async () => (await post()).text()).toBe('charged');
});
