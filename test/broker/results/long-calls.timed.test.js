import { setTimeout as sleep } from 'node:timers/promises';
import express5 from 'express';
import express4 from 'express4';
import { of } from 'rxjs';
import { defineContract, ReplyError, reply } from 'stashbridge';
import { createMemoryStore, results, rpc } from 'stashbridge/express';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import {
  amqpUrl,
  bridgeOn,
  gate,
  never,
  next,
  onBothTransports,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  serve,
  unique,
} from '../../support/fixtures.js';
import { gatewayWith, postJson, summary } from '../../support/gateway.js';
import { ASYNC, keyed, snapshot, WAIT } from '../../support/long-calls.js';
import { startNestService } from '../../support/nest.js';

onBothTransports('long calls', (url) => {
  async function app(handler, options, { express = express5, shared, target } = {}) {
    const setup = await pair(url, handler, { bridge: { breaker: false } });
    const subject = (req) => req.headers['x-user'];
    const route = () =>
      rpc(setup.bridge, target?.(setup.queue) ?? setup.queue, { async: true, idempotency: true, subject, ...options });
    const base = await serve(express().use(results(setup.bridge, shared)).post('/jobs', route()));
    const post = (body, headers, more) => postJson(`${base}/jobs`, body, headers, more);
    const at = (accepted, headers, method) => fetch(base + accepted.headers.get('location'), { headers, method });
    return { ...setup, base, post, at };
  }

  test.each([
    ['5', express5],
    ['4', express4],
  ])('202, progress, then the outcome, on Express %s', async (_version, express) => {
    const release = gate();
    const store = createMemoryStore();
    const { post, at, base } = await app(
      (_body, ctx) => release.then(ctx.progress({ percent: 40 })),
      {},
      { express, shared: { store } },
    );
    const accepted = await post({}, { prefer: 'return=minimal, Respond-Async; x="a, wait=9"' });
    expect([accepted.status, accepted.headers.get('retry-after')]).toEqual([202, '1']);
    await expect
      .poll(async () => (await at(accepted)).json())
      .toMatchObject({ status: 'pending', progress: { percent: 40 } });

    const read = vi.spyOn(store, 'read');
    const waiting = at(accepted, WAIT);
    await sleep(300);
    release.open({ done: true });
    expect(await (await waiting).json()).toEqual({ done: true });
    expect(read.mock.calls.length).toBeLessThanOrEqual(4);
    for (const id of [crypto.randomUUID(), 'nonsense']) expect((await fetch(`${base}/results/${id}`)).status).toBe(404);
  });

  const KINDS = {
    created: () => reply({ id: 1 }, { status: 201, headers: { etag: '"1"', 'set-cookie': 'no' } }),
    bytes: () => Buffer.from([0, 255]),
    empty: () => {},
    meant: () => Promise.reject(new ReplyError('No', { status: 404, code: 'NOPE', data: [1] })),
    bug: () => Promise.reject(new Error('secret')),
    slow: (ctx) => sleep(60_000, 0, { signal: ctx.signal }),
    busy: (ctx) => sleep(60_000, ctx.progress(1), { signal: ctx.signal }),
    async *items() {
      yield* [1, 2];
    },
    stubborn: () => sleep(700, 'late'),
  };
  test.each([
    ['as it came', {}],
    ['through respond and fallback', { respond: (body, res) => res.json({ body }), fallback: (error) => error.code }],
    [
      'under a contract',
      {},
      (queue) => defineContract(queue, { request: z.string(), reply: z.object({ id: z.number().transform(String) }) }),
    ],
  ])('a polled outcome is exactly the direct response, %s', async (_title, options, target) => {
    const { post, at, worker } = await app((kind, ctx) => KINDS[kind](ctx), { timeout: 600, ...options }, { target });
    await (await post('empty', keyed('warm-up'))).text();
    await Promise.all(
      Object.keys(KINDS).map(async (kind) => {
        const [direct, accepted] = await Promise.all([post(kind).then(snapshot), post(kind, ASYNC)]);
        expect(accepted.status).toBe(202);
        expect(await snapshot(await at(accepted, WAIT))).toEqual(direct);
        await expect.poll(() => worker.stats().active).toBe(0);
        expect(await snapshot(await at(accepted))).toEqual(direct);
      }),
    );
  });

  test('a reply within wait comes directly, and a route can make a slow call a 202', async () => {
    const handler = (slow) => (slow ? never() : 'quick');
    expect(await (await (await app(handler)).post(false, { prefer: 'respond-async, wait=20' })).text()).toBe('quick');
    expect((await (await app(handler)).post(true, { prefer: 'respond-async, wait=0.05' })).status).toBe(202);
    expect((await (await app(handler, { async: { after: 50 } })).post(true)).status).toBe(202);
    expect(await (await (await app(handler, { async: false })).post(false, ASYNC)).text()).toBe('quick');
  });

  test('DELETE cancels the work, for its owner only', async () => {
    const { post, at, worker } = await app((_body, ctx) => KINDS.slow(ctx));
    const ada = { 'x-user': 'ada' };
    const accepted = await post({}, { ...ASYNC, ...ada });
    await expect.poll(() => worker.stats().active).toBe(1);
    for (const other of [{}, { 'x-user': 'eve' }]) {
      expect([(await at(accepted, other)).status, (await at(accepted, other, 'DELETE')).status]).toEqual([404, 404]);
    }
    const ended = next(worker, 'request');
    expect([(await at(accepted, ada, 'DELETE')).status, (await at(accepted, ada, 'DELETE')).status]).toEqual([
      204, 204,
    ]);
    expect([(await ended).outcome, await summary(await at(accepted, ada))]).toEqual(['cancelled', '410 CANCELLED']);
  });

  test('a result expires, and a full store refuses', async () => {
    const release = gate();
    const { post, at } = await app(
      () => release,
      {},
      { shared: { retention: 20, path: '/v1/done', store: createMemoryStore({ maxRecords: 1 }) } },
    );
    const accepted = await post({}, ASYNC);
    expect(await summary(await post({}, ASYNC))).toBe('503 OVERLOADED');
    expect((await at(accepted)).status).toBe(202);
    release.open();
    await expect.poll(async () => (await at(accepted)).status).toBe(404);
  });

  test('a key runs its request once: 409 meanwhile, then a replay; 422 for another request; and callers are apart', async () => {
    const release = gate();
    const handler = vi.fn(() => release.then(() => reply({ run: handler.mock.calls.length }, { status: 201 })));
    const { post, bridge, queue } = await app(handler, {
      idempotency: 'required',
      request: (req) => ({ ...req.body, at: Math.random() }),
    });
    const first = post({ a: 1 }, keyed());
    await expect.poll(() => handler).toHaveBeenCalled();
    expect(await summary(await post({ a: 1 }, keyed()))).toBe('409 IN_PROGRESS');
    expect(await summary(await post({ a: 2 }, keyed()))).toBe('422 IDEMPOTENCY_KEY_REUSED');
    expect(await summary(await post({ a: 1 }))).toBe('400 IDEMPOTENCY_KEY_REQUIRED');
    expect(await summary(await post({ a: 1 }, keyed('x'.repeat(256))))).toBe('400 INVALID_REQUEST');
    release.open();
    const original = await snapshot(await first);
    expect(original).toMatchObject({ status: 201, body: '{"run":1}' });
    expect(await snapshot(await post({ a: 1 }, keyed('"k1"')))).toEqual({
      ...original,
      headers: { ...original.headers, 'idempotent-replayed': 'true' },
    });
    expect(await (await post({ a: 2 }, keyed('k1', { 'x-user': 'eve' }))).json()).toEqual({ run: 2 });
    expect(await bridge.registry.metrics()).toContain(
      `stashbridge_long_calls_total{target="${queue}",event="replayed"} 1`,
    );
  });

  test('a client that left, or got a 504, retries with its key and gets the outcome of the first run', async () => {
    for (const how of ['left', 'timed out']) {
      const release = gate();
      const handler = vi.fn((_body, ctx) => release.then(() => ({ id: ctx.id })));
      const { post } = await app(handler, { timeout: how === 'left' ? 20_000 : 1500 });
      const controller = new AbortController();
      const first = post({}, keyed(), { signal: controller.signal }).then(
        ({ status }) => status,
        () => 'left',
      );
      await expect.poll(() => handler).toHaveBeenCalled();
      if (how === 'left') controller.abort();
      expect([await first, (await post({}, keyed())).status]).toEqual([how === 'left' ? 'left' : 504, 409]);
      await sleep(100);
      release.open();
      const [, ctx] = handler.mock.calls[0];
      await expect.poll(async () => (await post({}, keyed())).json()).toEqual({ id: ctx.id });
      // The signal is read only now, because the late result of a handler that has read it may be partial.
      expect(ctx.signal.aborted).toBe(how !== 'left');
      expect(handler).toHaveBeenCalledOnce();
    }
  });

  test('a client without a key that leaves before its 202 cancels the call', async () => {
    const { post, worker } = await app((_body, ctx) => KINDS.slow(ctx), { async: { after: 10_000 } });
    const controller = new AbortController();
    post({}, {}, { signal: controller.signal }).catch(() => {});
    await expect.poll(() => worker.stats().active).toBe(1);
    controller.abort();
    expect((await next(worker, 'request')).outcome).toBe('cancelled');
  });

  test('a failure that was not delivered is never a 202, and frees the key', async () => {
    const target = { queue: unique(), pattern: 'build', dialect: 'nest' };
    const { post, worker } = await app(never, {}, { target: () => target });
    expect(await summary(await post({}, keyed('k', ASYNC)))).toBe('503 NO_ROUTE');
    await worker.handle(target, () => ({ built: true })).start();
    expect(await (await post({}, keyed('k'))).json()).toEqual({ built: true });
  });

  test('a ReplyError that comes after the deadline is what a retry gets', async () => {
    const release = gate();
    const { post } = await app(() => release.then(KINDS.meant), { timeout: 500 });
    expect((await post({}, keyed())).status).toBe(504);
    await sleep(100);
    release.open();
    await expect.poll(async () => summary(await post({}, keyed()))).toBe('404 NOPE');
  });

  test('a call that is answered directly and has no key leaves no record', async () => {
    const shared = { store: createMemoryStore({ maxRecords: 1 }) };
    const { post } = await app((n) => n, { async: { after: 10_000 } }, { shared });
    for (const n of [1, 2, 3]) expect(await (await post(n)).json()).toBe(n);
  });

  test('of a flood of progress, the first and the latest are stored', async () => {
    const store = createMemoryStore();
    const report = vi.spyOn(store, 'report');
    const flood = (_body, ctx) => {
      for (let n = 0; n <= 5000; n++) ctx.progress(n);
      return never();
    };
    const { post, at } = await app(flood, {}, { shared: { store } });
    const accepted = await post({}, ASYNC);
    await expect.poll(async () => (await (await at(accepted)).json()).progress).toBe(5000);
    expect(report.mock.calls.map(([, progress]) => progress)).toEqual(['0', '5000']);
  });

  test('closing the bridge ends a waiting poll, and refuses new calls', async () => {
    const store = createMemoryStore();
    const { post, at, bridge } = await app(never, { timeout: 3_600_000 }, { shared: { store } });
    const accepted = await post({}, ASYNC);
    const read = vi.spyOn(store, 'read');
    const waiting = at(accepted, { prefer: 'wait=60' });
    await expect.poll(() => read).toHaveBeenCalledTimes(2);
    await bridge.close();
    expect([await summary(await waiting), await summary(await post({}, ASYNC))]).toEqual(['503 CLOSED', '503 CLOSED']);
  });

  test('closing the bridge neither waits for nor cancels what it has accepted', async () => {
    const [release, store] = [gate(), createMemoryStore()];
    const { post, bridge, queue } = await app(
      (_body, ctx) => release.then(() => ({ aborted: ctx.signal.aborted })),
      {},
      { shared: { store } },
    );
    const location = (await post({}, ASYNC)).headers.get('location');
    await bridge.close({ grace: 3_600_000 });
    release.open();
    const other = bridgeOn(url);
    const base = await serve(
      express5()
        .use(results(other, { store }))
        .use(rpc(other, queue, { async: true })),
    );
    expect(await (await fetch(base + location, { headers: WAIT })).json()).toEqual({ aborted: false });
  });
});

onRabbit('long calls on RabbitMQ alone', () => {
  test('a replay needs no broker', async () => {
    const { queue } = await pair(amqpUrl, () => 'once');
    const proxy = await proxyTo(amqpUrl);
    const bridge = bridgeOn(proxy.url);
    const base = await serve(express5().use(results(bridge), rpc(bridge, queue, { idempotency: true })));
    await (await postJson(base, {}, keyed())).text();
    await Promise.all([next(bridge, 'disconnect'), proxy.close()]);
    expect(await (await postJson(base, {}, keyed())).text()).toBe('once');
  });

  test("the first of a Nest handler's several replies is not taken for the outcome", async () => {
    const queue = unique();
    const service = await startNestService({ urls: [amqpUrl], queue }, [
      ['count', () => of(1, 2, 3)],
      ['one', async () => 1],
    ]);
    onTestFinished(() => service.close());
    const bridge = bridgeOn(amqpUrl);
    const app = express5().use(results(bridge));
    for (const pattern of ['count', 'one'])
      app.post(`/${pattern}`, rpc(bridge, { queue, pattern, dialect: 'nest' }, { idempotency: true }));
    const base = await serve(app);
    expect(await summary(await postJson(`${base}/count`, {}, keyed('a')))).toBe('502 BAD_REPLY');
    expect(await (await postJson(`${base}/one`, {}, keyed('b'))).json()).toBe(1);
  });

  test('a gateway with a memory store deletes its queue when it stops', async () => {
    const channel = await rawChannel();
    const { queue } = await channel.assertQueue(unique());
    const request = gate();
    await channel.consume(queue, request.open, { noAck: true });
    const gateway = await gatewayWith({
      url: amqpUrl,
      routes: [{ method: 'POST', path: '/', target: queue, async: true }],
    });
    await (await postJson(gateway.url, {}, ASYNC)).text();
    const { replyTo } = (await request).properties;
    await gateway.close();
    await expect(channel.checkQueue(replyTo)).rejects.toThrow(/NOT.FOUND/);
  });
});
