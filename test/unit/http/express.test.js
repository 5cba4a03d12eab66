import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import express5 from 'express';
import express4 from 'express4';
import { ReplyError, reply } from 'stashbridge';
import { health, metrics, rpc } from 'stashbridge/express';
import { describe, expect, test } from 'vitest';
import { bridgeOn, gate, never, next, pair, serve, unique } from '../../support/fixtures.js';

const JSON_TYPE = { 'content-type': 'application/json' };

describe.each([
  ['Express 5', express5],
  ['Express 4', express4],
])('%s', (_name, express) => {
  async function app(handler, options, { before = [], bridge: bridgeOptions } = {}) {
    const setup = await pair('memory://', handler, { bridge: bridgeOptions });
    const routes = express();
    routes.get('/metrics', metrics(setup.bridge)).get('/health', health(setup.bridge));
    routes.all('/things/:id', ...before, rpc(setup.bridge, setup.queue, options));
    routes.use((error, _req, res, _next) =>
      res.status(error.status ?? 500).send(`handled ${error.code ?? error.message}`),
    );
    const base = await serve(routes);
    const url = `${base}/things/7`;
    return { ...setup, base, url, post: (body, headers = JSON_TYPE) => fetch(url, { method: 'POST', body, headers }) };
  }

  test('without a body, the message is the query and the params, and only allowed headers cross', async () => {
    const handler = (body, ctx) =>
      reply(
        { body, http: ctx.http },
        { status: 201, headers: { ETag: '"1"', 'set-cookie': 'a=b', 'x-extra': 'yes', link: 'a\r\nb: c' } },
      );
    const { url } = await app(handler, { requestHeaders: ['X-Tenant'], responseHeaders: ['x-extra'] });
    const headers = {
      authorization: 'secret',
      cookie: 'c',
      'x-tenant': 't',
      'x-sb-http': '{}',
      cc: 'q',
      'accept-language': 'de',
    };
    const response = await fetch(`${url}?id=9&q=a%20b`, { headers });
    expect(response.status).toBe(201);
    expect(await response.json()).toEqual({
      body: { id: '7', q: 'a b' },
      http: {
        method: 'GET',
        path: '/things/7',
        params: { id: '7' },
        query: { id: '9', q: 'a b' },
        headers: { 'x-tenant': 't', 'accept-language': 'de' },
      },
    });
    expect(['etag', 'x-extra', 'set-cookie', 'link'].map((name) => response.headers.get(name))).toEqual([
      '"1"',
      'yes',
      null,
      null,
    ]);
  });

  test('bodies pass through as bytes, and an empty reply is 204', async () => {
    const exact = '{ "big": 12345678901234567890 }';
    const { post } = await app((body) =>
      body === 'exact'
        ? reply(exact, { headers: { 'Content-Type': 'application/json' } })
        : body === 'none'
          ? undefined
          : body,
    );
    expect(await (await post('"exact"')).text()).toBe(exact);
    expect((await post('"none"')).status).toBe(204);
    const bytes = await post(Buffer.from([0, 255]), { 'content-type': 'image/png' });
    expect(Buffer.from(await bytes.arrayBuffer())).toEqual(Buffer.from([0, 255]));
    const text = await post(Buffer.from([0x80, 0xe9]), { 'content-type': 'text/plain; charset=windows-1252' });
    expect([text.headers.get('content-type'), await text.text()]).toEqual(['text/plain; charset=utf-8', '€é']);
  });

  const json = '{"name":"Zoë"}';
  test.each([
    ['a byte-order mark', `\ufeff${json}`, {}],
    ['a charset', json, { 'content-type': 'Application/JSON; charset="UTF-8"' }],
    ['Latin-1', Buffer.from(json, 'latin1'), { 'content-type': 'application/json; charset=iso-8859-1' }],
    ['UTF-16', Buffer.from(`\ufeff${json}`, 'utf16le'), {}],
    ['gzip', gzipSync(json), { 'content-encoding': 'gzip' }],
    ['brotli', brotliCompressSync(json), { 'content-encoding': 'br' }],
    ['a +json type', json, { 'content-type': 'application/merge-patch+json' }],
  ])('reads JSON with %s', async (_title, body, headers) => {
    for (const options of [{}, { request: (req) => req.body }]) {
      const { post } = await app((user) => user.name, options);
      expect(await (await post(body, { ...JSON_TYPE, ...headers })).text()).toBe('Zoë');
    }
  });

  test.each([
    ['json', () => express.json(), json, JSON_TYPE],
    ['raw', () => express.raw({ type: '*/*' }), json, JSON_TYPE],
    ['urlencoded', () => express.urlencoded({ extended: false }), new URLSearchParams({ name: 'Zoë' }), {}],
    ['a text parser that passes', () => express.text(), json, JSON_TYPE],
  ])('works behind %s', async (_title, parser, body, headers) => {
    const { post } = await app((user) => user.name, {}, { before: [parser()] });
    expect(await (await post(body, headers)).text()).toBe('Zoë');
  });

  test.each([
    ['malformed JSON', '{"a":', {}, 400, /not valid JSON/],
    ['invalid UTF-8', Buffer.from('"\xe9"', 'latin1'), {}, 400, /UTF-8/],
    ['an unknown charset', '1', { 'content-type': 'application/json; charset=klingon' }, 400, /klingon/],
    ['broken gzip', 'nope', { 'content-encoding': 'gzip' }, 400, /gzip/],
    ['an unknown encoding', '1', { 'content-encoding': 'lzma' }, 400, /Content-Encoding/],
    ['an oversized body', `"${'x'.repeat(2000)}"`, {}, 413, /maxBodyBytes \(1000\)/],
    [
      'a body that inflates past the limit',
      gzipSync(' '.repeat(100_000)),
      { 'content-encoding': 'gzip' },
      413,
      /maxBodyBytes/,
    ],
  ])('refuses %s before calling', async (_title, body, headers, status, detail) => {
    const { post, bridge } = await app(never, { maxBodyBytes: 1000 });
    const response = await post(body, { ...JSON_TYPE, ...headers });
    expect([response.status, response.headers.get('content-type')]).toEqual([status, 'application/problem+json']);
    expect((await response.json()).detail).toMatch(detail);
    expect(bridge.stats().pending).toBe(0);
  });

  test.each([
    ['announced', { 'content-length': 10 ** 9 }],
    ['chunked', {}],
  ])('answers 413 to an oversized %s body without waiting for its end', async (_title, headers) => {
    const { url } = await app(never, { maxBodyBytes: 1000 });
    const request = httpRequest(url, { method: 'POST', headers });
    request.write(Buffer.alloc(2000));
    const [response] = await once(request, 'response');
    request.destroy();
    expect(response.statusCode).toBe(413);
  });

  test('failures are problem+json, and show in the metrics', async () => {
    const handler = (kind) => {
      if (kind === 'slow') return never();
      throw kind === 'meant'
        ? new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' })
        : new Error('secret');
    };
    const { post, base, queue } = await app(handler, { timeout: 500 }, { bridge: { breaker: { volumeThreshold: 2 } } });
    expect(await (await post('"meant"')).json()).toEqual({
      type: 'about:blank',
      title: 'Not Found',
      status: 404,
      code: 'USER_NOT_FOUND',
      detail: 'No such user',
    });
    const bug = await post('"bug"');
    expect([bug.status, await bug.text()]).toEqual([500, expect.not.stringContaining('secret')]);
    expect(await (await post('"slow"')).json()).toMatchObject({ status: 504, code: 'TIMEOUT', delivered: 'maybe' });
    const open = await post('"slow"');
    expect([open.status, open.headers.get('retry-after'), (await open.json()).code]).toEqual([
      503,
      '5',
      'CIRCUIT_OPEN',
    ]);
    expect(await (await fetch(`${base}/metrics`)).text()).toContain(
      `stashbridge_calls_total{target="${queue}",outcome="timeout"} 1`,
    );
  });

  test("request and respond shape the call, and their throws and errors: 'next' go to Express", async () => {
    const { url } = await app(({ n }) => (n === 'gone' ? reply({}, { status: 410 }) : { n }), {
      errors: 'next',
      request: async (req) => (req.query.n ? { n: req.query.n } : Promise.reject(new Error('no n'))),
      respond: async ({ n }, res) => (n === 'bad' ? Promise.reject(null) : res.send(`Hello ${n}`)),
    });
    const get = (query) => fetch(url + query).then(async (response) => `${response.status} ${await response.text()}`);
    expect(await get('?n=Ada')).toBe('200 Hello Ada');
    expect(await get('')).toBe('500 handled no n');
    expect(await get('?n=gone')).toBe('410 handled REMOTE');
    expect(await get('?n=bad')).toMatch(/^500 handled rpc/);
  });

  test('a fallback is sent like a reply', async () => {
    const { url } = await app(() => reply({}, { status: 500 }), { fallback: { cached: true } });
    expect(await (await fetch(url)).json()).toEqual({ cached: true });
  });

  test('a client that leaves aborts its call', async () => {
    const started = gate();
    const { url, bridge } = await app(() => never(started.open()));
    const controller = new AbortController();
    fetch(url, { method: 'POST', body: 'x', signal: controller.signal }).catch(() => {});
    await started;
    controller.abort();
    expect((await next(bridge, 'call')).outcome).toBe('aborted');
    expect(bridge.stats().pending).toBe(0);
  });

  test('health follows the bridge', async () => {
    const { base, bridge } = await app(never);
    expect((await fetch(`${base}/health`)).status).toBe(200);
    await bridge.close();
    const response = await fetch(`${base}/health`);
    expect([response.status, (await response.json()).reason]).toEqual([503, 'the bridge is closed']);
  });
});

test('rpc names a bad argument when the route is made', () => {
  const bridge = bridgeOn('memory://');
  expect(() => rpc({}, 'q')).toThrow(/bridge/);
  expect(() => rpc(bridge, '')).toThrow(/target/);
  expect(() => rpc(bridge, unique(), { respond: 1 })).toThrow(/"respond"/);
  for (const name of ['CC', 'x-sb-http', 'x-delay', 'content-length']) {
    expect(() => rpc(bridge, 'q', { requestHeaders: [name] })).toThrow(/"requestHeaders"/);
  }
});
