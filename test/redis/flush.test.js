import express from 'express';
import { Redis } from 'ioredis';
import { results, rpc } from 'stashbridge/express';
import { createRedisStore } from 'stashbridge/redis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { bridgeOn, gate, never, serve, unique, workerOn } from '../support/fixtures.js';
import { postJson } from '../support/gateway.js';
import { ASYNC, keyed, WAIT } from '../support/long-calls.js';
import { until } from '../support/processes.js';
import { hasRedis, startRedis } from '../support/redis.js';

const TWELVE = Array.from({ length: 12 }, (_, n) => n);

async function setUp(handle, timeout) {
  const [redis, bus, handler] = [await startRedis(), `memory://${unique()}`, vi.fn(handle)];
  const admin = new Redis(redis.url).on('error', () => {});
  onTestFinished(() => admin.disconnect());
  await workerOn(bus).handle('q', handler, { concurrency: 20 }).start();
  async function gateway() {
    const [bridge, store] = [bridgeOn(bus), createRedisStore({ url: redis.url, logger: false })];
    onTestFinished(() => store.close());
    await store.identity();
    const app = express().use(
      results(bridge, { store }),
      rpc(bridge, 'q', { async: true, idempotency: true, timeout }),
    );
    return { bridge, store, url: await serve(app) };
  }
  /** Resolves once twelve calls are running. */
  async function start({ url }) {
    const responses = TWELVE.map((n) => postJson(url, n, keyed(`k${n}`)));
    await until(() => handler.mock.calls.length === 12);
    return { responses: Promise.all(responses) };
  }
  return { redis, admin, gateway, start };
}

describe.skipIf(!hasRedis)('when Redis is flushed', () => {
  test('waiting calls end with their replies, whichever gateway consumes those', async () => {
    const release = gate();
    const { admin, gateway, start } = await setUp((n) => release.then(() => n), 600_000);
    const [a, b] = [await gateway(), await gateway()];
    const consumed = [a, b].map(({ store }) => vi.spyOn(store, 'complete'));
    const { responses } = await start(a);
    await admin.flushall();
    release.open();
    expect(await Promise.all((await responses).map((response) => response.json()))).toEqual(TWELVE);
    for (const spy of consumed) expect(spy).toHaveBeenCalled();
    expect([a.bridge.stats(), a.bridge.health().breakers]).toMatchObject([{ pending: 0, lateReplies: 0 }, {}]);
    for (const key of await admin.keys('*result*')) expect(await admin.ttl(key)).toBeGreaterThan(0);
  });

  test('a poll that is waiting gets the reply, and a later one finds nothing', async () => {
    const release = gate();
    const { admin, gateway } = await setUp(() => release.then(() => 'done'), 600_000);
    const [a, b] = [await gateway(), await gateway()];
    const { location } = await (await postJson(a.url, {}, ASYNC)).json();
    const read = vi.spyOn(b.store, 'read');
    const poll = fetch(b.url + location, { headers: WAIT });
    await until(() => read.mock.settledResults.filter(({ type }) => type === 'fulfilled').length >= 2);
    await admin.flushall();
    release.open();
    expect(await (await poll).text()).toBe('done');
    await expect.poll(() => a.bridge.stats().pending).toBe(0);
    expect((await fetch(b.url + location)).status).toBe(404);
  });
});

describe.skipIf(!hasRedis)('long calls that time out', () => {
  test.each([
    ['leave the breaker closed after a flush', ({ admin }) => admin.flushall(), {}],
    ['leave the breaker closed while Redis is down', ({ redis }) => redis.kill(), {}],
    ['leave the breaker closed while Redis hangs', ({ admin }) => admin.client('PAUSE', 5000), {}],
    ['open the breaker while Redis is well', () => {}, { q: 'open' }],
  ])('%s', async (_name, fault, breakers) => {
    const parts = await setUp(never, 2000);
    const a = await parts.gateway();
    const { responses } = await parts.start(a);
    await fault(parts);
    expect((await responses).map(({ status }) => status)).toEqual(TWELVE.map(() => 504));
    expect(a.bridge.health().breakers).toEqual(breakers);
  });
});
