import { connect } from 'node:net';
import { setImmediate as turn } from 'node:timers/promises';
import express from 'express';
import { createMemoryStore, health, metrics, results, rpc } from 'stashbridge/express';
import { describe, expect, test } from 'vitest';
import { never, pair, serve, unique } from '../../support/fixtures.js';
import { EXPRESSES, expressHost, gatewayHost, HOSTS, send } from '../../support/http.js';
import { freePort } from '../../support/processes.js';

const KEY = { 'idempotency-key': 'k' };
const ASYNC = { prefer: 'respond-async' };
const LONG = { async: true, idempotency: true };

describe('a long route with a fallback', () => {
  const options = { ...LONG, timeout: 100, fallback: 'spare' };
  async function expectFallback({ url }) {
    for (const headers of [{}, KEY, KEY, ASYNC])
      expect(await send(`${url}/users/7`, { headers })).toMatchObject({ status: 200, body: 'spare' });
    expect((await send(`${url}/users/7`, { headers: { accept: 'text/event-stream' } })).status).toBe(503);
    expect((await send(`${url}/users/7`, { headers: { 'idempotency-key': '""' } })).status).toBe(400);
  }

  test.each(HOSTS)('gives it while the broker is down, on %s', async (_name, host) => {
    await expectFallback(await host(undefined, options, { bus: `amqp://127.0.0.1:${await freePort()}` }));
  });

  test.each(EXPRESSES)('gives it while the store is down, on %s', async (_name, express) => {
    const store = Object.assign(createMemoryStore(), { up: false });
    await expectFallback(await expressHost(express)(() => 'ran', options, { store }));
  });

  test('gives it while Redis is down, on the gateway', async () => {
    await expectFallback(await gatewayHost(() => 'ran', options, { store: `redis://127.0.0.1:${await freePort()}` }));
  });
});

describe.each(EXPRESSES)('when a timeout middleware answers first, on %s', (_name, express) => {
  const EVENTS = { accept: 'text/event-stream' };

  /** The middleware answers when the store or the handler stalls, and ends its answer after the route has had its turn. */
  async function app(endsAtOnce) {
    const errors = [];
    let current;
    function timeOut() {
      const res = current;
      current = undefined;
      if (!res) return;
      res.status(598).write('too ');
      if (endsAtOnce) res.end('slow');
      else setTimeout(() => res.end('slow'), 30);
    }
    const store = createMemoryStore();
    let broken = false;
    for (const name of ['create', 'read']) {
      const original = store[name];
      store[name] = async (...args) => {
        timeOut();
        if (broken) throw new Error('stalled');
        return original(...args);
      };
    }
    const { bridge, queue } = await pair('memory://', ({ kind }) => {
      timeOut();
      if (kind === 'fails') throw new Error('failed');
      return kind === 'slow' ? never() : 'done';
    });
    const registry = { metrics: async () => timeOut() ?? 'text', contentType: 'text/plain' };
    const url = await serve(
      express()
        .use((req, res, next) => {
          res.on('error', (error) => errors.push(error));
          if (req.headers['x-stall']) current = res;
          if (req.path === '/health') timeOut();
          next();
        })
        .use(results(bridge, { store }))
        .get('/metrics', metrics({ registry }))
        .get('/health', health(bridge))
        .get('/:kind', rpc(bridge, queue, LONG))
        .use((error, _req, _res, _next) => errors.push(error)),
    );
    async function expectNothing(path, headers, method) {
      const response = await send(url + path, { method, headers: { ...headers, 'x-stall': '1' } });
      await turn();
      expect([path, response.status, response.body, errors]).toEqual([path, 598, 'too slow', []]);
    }
    const breakStore = () => {
      broken = true;
    };
    return { url, expectNothing, breakStore };
  }

  test.each([true, false])('nothing happens (its answer ends at once: %s)', async (endsAtOnce) => {
    const { url, expectNothing, breakStore } = await app(endsAtOnce);
    const locationOf = async (path, headers) =>
      (await send(url + path, { headers: { ...ASYNC, ...headers } })).headers.location;
    const [running, done] = [await locationOf('/slow', KEY), await locationOf('/quick')];
    await send(`${url}/quick`, { headers: { 'idempotency-key': 'done' } });
    for (const path of [running, done, `/results/${'0'.repeat(36)}`, '/metrics', '/health']) await expectNothing(path);
    for (const path of ['/quick', '/fails']) for (const headers of [{}, EVENTS]) await expectNothing(path, headers);
    await expectNothing('/quick', { 'idempotency-key': 'done' });
    await expectNothing('/slow', KEY);
    await expectNothing('/other', KEY);
    await expectNothing('/slow', ASYNC);
    for (const path of [running, done]) await expectNothing(path, {}, 'DELETE');
    breakStore();
    await expectNothing(running);
    await expectNothing('/quick', ASYNC);
  });
});

describe('a client that pipelines requests', () => {
  function pipeline(url, paths, headers = '') {
    const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {});
    socket.write(paths.map((path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n${headers}\r\n`).join(''));
    return socket;
  }
  const THREE = ['/users/1', '/users/2', '/users/3'];

  describe.each(HOSTS)('on %s', (_name, host) => {
    test.each([
      ['calls', {}, ''],
      ['streams', {}, 'Accept: text/event-stream\r\n'],
      ['long calls', LONG, 'Prefer: respond-async, wait=60\r\n'],
    ])('aborts all its %s by leaving', async (_kind, options, headers) => {
      const signals = [];
      const { url } = await host((_body, ctx) => never(signals.push(ctx.signal)), { ...options, timeout: 100_000 });
      const socket = pipeline(url, THREE, headers);
      await expect.poll(() => signals.length).toBe(3);
      socket.destroy();
      await expect.poll(() => signals.map(({ aborted }) => aborted)).toEqual([true, true, true]);
    });
  });

  test('has each one logged once, and does not hold up a shutdown', async () => {
    let runs = 0;
    const gateway = await gatewayHost(() => never(runs++), { timeout: '1h' }, { shutdown: { grace: '1h' } });
    const socket = pipeline(gateway.url, ['/nothing', ...THREE, '/openapi.json']).resume();
    await expect.poll(() => runs).toBe(3);
    socket.destroy();
    await gateway.close();
    const logged = gateway.lines.filter(({ msg }) => msg === 'request').map(({ path, status }) => `${path} ${status}`);
    expect(logged.sort()).toEqual(['/nothing 404', '/openapi.json 499', ...THREE.map((path) => `${path} 499`)]);
  });
});

test("a failure reaches the app's error handler if the app sent the headers before the route", async () => {
  const { bridge, queue } = await pair(`memory://${unique()}`, () => 1);
  const app = express()
    .use((_req, res, next) => next(res.flushHeaders()), rpc(bridge, queue))
    .use((error, _req, res, _next) => res.end(error.code));
  const headers = { 'content-type': 'application/json' };
  expect(await (await fetch(await serve(app), { method: 'POST', headers, body: '{' })).text()).toBe('INVALID_REQUEST');
});
