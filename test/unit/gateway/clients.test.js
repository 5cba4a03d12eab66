import { once } from 'node:events';
import { request } from 'node:http';
import { SignJWT } from 'jose';
import { describe, expect, test } from 'vitest';
import { loadConfig } from '../../../src/gateway/config/load.js';
import { LocalCount, MAX_CLIENTS } from '../../../src/gateway/server/clients/local-count.js';
import { gate, unique, workerOn } from '../../support/fixtures.js';
import { configFile, gatewayWith, summary } from '../../support/gateway.js';

const secret = 's'.repeat(32);
const origin = 'https://app.example.com';
const ONE = { limit: 1, interval: '1m' };
const ROUTE = { method: 'GET', path: '/a', target: 'q' };

async function gateway({ routes = [{}], ...config }, handler = (_body, ctx) => ctx.http) {
  const url = `memory://${unique()}`;
  const calls = [];
  await workerOn(url)
    .handle('q', (body, ctx) => {
      calls.push(ctx.http);
      return handler(body, ctx);
    })
    .start();
  const started = await gatewayWith({ url, ...config, routes: routes.map((route) => ({ ...ROUTE, ...route })) });
  const ask = (path, headers, method) => fetch(started.url + path, { headers, method });
  async function statuses(...requests) {
    const found = [];
    for (const each of requests) found.push((await ask(...[each].flat())).status);
    return found;
  }
  return { ...started, calls, ask, statuses };
}

async function bearer(claims) {
  const token = new SignJWT({ sub: 'ada', ...claims }).setProtectedHeader({ alg: 'HS256' });
  return { authorization: `Bearer ${await token.sign(Buffer.from(secret))}` };
}
const from = (address) => ({ 'x-forwarded-for': address });
const PREFLIGHT = { origin, 'access-control-request-method': 'PUT', 'access-control-request-headers': 'x-tenant' };

test.each([
  [{ cors: { origins: '*', credentials: true } }, /cors.origins: .*cannot go with credentials/],
  [{ cors: { origins: [`${origin}/app`] } }, /cors.origins: .*no path/],
  ...[
    'https://*',
    'https://*.com',
    'https://*example.com',
    'https://a.*.example.com',
    'https://%2a.com',
    '*.example.com',
  ].map((each) => [{ cors: { origins: [each] } }, /cors.origins: .*such as/]),
  [{ trustProxy: true }, /trustProxy: expected the number of proxies/],
  [{ trustProxy: ['10.0.0.0/33'] }, /trustProxy: expected/],
  [{ rateLimit: { limit: 0, interval: '1s' } }, /rateLimit.limit: expected a whole number/],
  [{ rateLimit: { limit: 1 } }, /rateLimit.interval: /],
  [{ https: { cert: 'none.pem', key: 'none.pem' } }, /https.cert: expected PEM/],
  [{ passwordFile: 'none' }, /passwordFile: .*cannot read/],
  [{ routes: [{ ...ROUTE, scopes: ['a'] }] }, /scopes: expected a route that requires a token/],
  [{ routes: [{ ...ROUTE, rateLimit: true }] }, /rateLimit: expected \{ limit, interval \}/],
  [{ routes: [{ ...ROUTE, replySchema: { type: 'nothing' } }] }, /replySchema: expected a valid JSON Schema/],
])('%j is a config error', (config, message) => {
  expect(() => loadConfig(configFile({ routes: [ROUTE], ...config }), {})).toThrow(message);
});

describe('CORS', () => {
  const cors = { origins: ['https://App.example.com:443/'], credentials: true };

  test('a preflight needs no token and is never limited, and another OPTIONS request reaches its route', async () => {
    const { ask, calls } = await gateway({ cors, auth: { secret }, rateLimit: ONE, routes: [{ method: 'OPTIONS' }] });
    for (const path of ['/a', '/a', '/nothing']) {
      const response = await ask(path, PREFLIGHT, 'OPTIONS');
      expect(response.status).toBe(204);
      expect(Object.fromEntries(response.headers)).toMatchObject({
        'access-control-allow-origin': origin,
        'access-control-allow-credentials': 'true',
        'access-control-allow-headers': 'x-tenant',
        'access-control-allow-methods': expect.stringContaining('PUT'),
      });
    }
    const response = await ask('/a', { origin, ...(await bearer()) }, 'OPTIONS');
    expect([response.status, response.headers.get('access-control-allow-origin')]).toEqual([200, origin]);
    expect(calls).toHaveLength(1);
  });

  test('replies, events and refusals have the headers, for listed origins only', async () => {
    const routes = [{ responseHeaders: ['X-Total'] }];
    const { ask } = await gateway({ cors, auth: { secret }, rateLimit: { ...ONE, limit: 3 }, routes });
    const token = await bearer();
    for (const [status, path, headers, method] of [
      [200, '/a', token],
      [200, '/a', { ...token, accept: 'text/event-stream' }],
      [401, '/a'],
      [404, '/b'],
      [405, '/a', {}, 'PUT'],
      [429, '/a'],
    ]) {
      const response = await ask(path, { origin, ...headers }, method);
      expect([response.status, response.headers.get('access-control-allow-origin')]).toEqual([status, origin]);
      expect(response.headers.get('vary')).toContain('Origin');
      expect(response.headers.get('access-control-expose-headers').split(',')).toEqual(
        expect.arrayContaining(['location', 'retry-after', 'x-request-id', 'x-total']),
      );
    }
    const other = await ask('/a', { ...token, origin: 'https://other.example.com' });
    expect(other.headers.has('access-control-allow-origin')).toBe(false);
  });

  test('a wildcard stands for subdomains, with the same scheme and port', async () => {
    const { ask } = await gateway({
      cors: { origins: ['https://*.Example.com', 'http://*.localhost:3000', 'http://[::1]'] },
    });
    const allowed = [origin, 'https://a.b-c.example.com', 'http://app.localhost:3000', 'http://[::1]'];
    const others = [
      'https://example.com',
      'https://badexample.com',
      'http://app.example.com',
      `${origin}:8443`,
      `${origin}.test`,
      'https://a.exampleXcom',
      'https://a.test/.example.com',
      'null',
    ];
    for (const each of [...allowed, ...others]) {
      const { headers } = await ask('/a', { origin: each });
      expect(headers.get('access-control-allow-origin'), each).toBe(allowed.includes(each) ? each : null);
    }
  });

  test('while the gateway drains, a preflight passes and a page can read the 503', async () => {
    const release = gate();
    const config = { cors: { origins: '*' }, shutdown: { grace: '10s' } };
    const { ask, calls, close } = await gateway(config, () => release);
    const running = ask('/a');
    await expect.poll(() => calls.length).toBe(1);
    const closing = close();
    await expect.poll(async () => (await ask('/b')).status).toBe(503);
    expect((await ask('/a', PREFLIGHT, 'OPTIONS')).status).toBe(204);
    expect((await ask('/a', { origin })).headers.get('access-control-allow-origin')).toBe('*');
    release.open();
    await Promise.all([running, closing]);
  });
});

test.each([
  [undefined, '192.0.2.1', '127.0.0.1'],
  [1, '192.0.2.9, 192.0.2.1', '192.0.2.1'],
  ['2', '192.0.2.9, 192.0.2.1:4711, 10.0.0.1', '192.0.2.1'],
  [1, '[2001:DB8:0::1]:443', '2001:db8::1'],
  [1, '::ffff:192.0.2.1', '192.0.2.1'],
  [1, '192.0.2.9, <b>', '127.0.0.1'],
  [['loopback', '10.0.0.0/8'], '192.0.2.9, 192.0.2.1, 10.1.1.1', '192.0.2.1'],
  [['10.0.0.0/8'], '192.0.2.1', '127.0.0.1'],
])('with trustProxy %j and X-Forwarded-For %j, the worker and the log see %s', async (trustProxy, header, ip) => {
  const { ask, lines } = await gateway({ trustProxy });
  expect((await (await ask('/a', from(header))).json()).ip).toBe(ip);
  await expect.poll(() => lines.at(-1).ip).toBe(ip);
});

describe('rate limits', () => {
  test('a 429 comes before the body, says when to retry, and publishes nothing', async () => {
    const { url, ask, calls } = await gateway({ rateLimit: ONE, routes: [{ method: 'POST' }] });
    await ask('/a', {}, 'POST');
    const upload = request(`${url}/a`, { method: 'POST', headers: { 'content-length': 100 } });
    upload.flushHeaders();
    const [response] = await once(upload, 'response');
    upload.destroy();
    expect(response.statusCode).toBe(429);
    expect(Number(response.headers['retry-after'])).toBeGreaterThan(30);
    expect(await summary(await ask('/a', {}, 'POST'))).toBe('429 RATE_LIMITED');
    expect(calls).toHaveLength(1);
  });

  test("a route's own limit replaces the general one, which covers all else but the probes", async () => {
    const routes = [{}, { path: '/own', rateLimit: { ...ONE, limit: 2 } }, { path: '/free', rateLimit: false }];
    const { statuses } = await gateway({ rateLimit: ONE, routes });
    expect(await statuses('/own', '/own', '/own')).toEqual([200, 200, 429]);
    expect(await statuses('/a', '/a', '/openapi.json', '/nothing')).toEqual([200, 429, 429, 429]);
    expect(await statuses('/free', '/healthz', '/readyz', '/metrics')).toEqual([200, 200, 200, 200]);
  });

  test('subjects have a count each, and refused tokens count for their address', async () => {
    const { statuses } = await gateway({ rateLimit: ONE, auth: { secret } });
    const tokens = [{ authorization: 'Bearer x' }, {}, await bearer(), await bearer(), await bearer({ iss: 'other' })];
    expect(await statuses(...tokens.map((token) => ['/a', token]))).toEqual([401, 429, 200, 429, 200]);
  });

  test('IPv6 clients are counted by their /64, and IPv4 clients by their address', async () => {
    const { statuses } = await gateway({ rateLimit: ONE, trustProxy: 1 });
    const addresses = [
      '2001:db8::1',
      '2001:db8:0:0:1:2:3:4',
      '2001:db8:0:1::1',
      '::ffff:192.0.2.1',
      '::ffff:192.0.2.2',
    ];
    expect(await statuses(...addresses.map((each) => ['/a', from(each)]))).toEqual([200, 429, 200, 200, 200]);
  });

  test('with too many clients, only the oldest count is forgotten', async () => {
    const count = new LocalCount(1, 60_000);
    for (let client = 0; client <= MAX_CLIENTS; client++) await count.add(`${client}`);
    expect([(await count.add('1'))[0], (await count.add('0'))[0]]).toEqual([2, 1]);
  });
});

describe('tokens', () => {
  test('a route takes all its scopes, from scope or scp', async () => {
    const { ask, calls } = await gateway({ auth: { secret }, routes: [{ scopes: ['a', 'b'] }] });
    for (const claims of [{ scope: 'b c a' }, { scp: ['a', 'b'] }, { scp: 'a b' }, { scope: ['a', 'b'] }])
      expect((await ask('/a', await bearer(claims))).status).toBe(200);
    for (const claims of [{}, { scope: 'a' }, { scope: 'ab' }, { scp: { a: 1, b: 1 } }]) {
      const response = await ask('/a', await bearer(claims));
      expect(response.headers.get('www-authenticate')).toContain('error="insufficient_scope", scope="a b"');
      expect(await summary(response)).toBe('403 FORBIDDEN');
    }
    expect(calls).toHaveLength(4);
  });

  test("a result takes its route's scopes, and stays hidden from others", async () => {
    const { ask, statuses } = await gateway({ auth: { secret }, routes: [{ scopes: 'a', async: true }] });
    const [full, bare, other] = await Promise.all([{ scope: 'a' }, {}, { sub: 'eve' }].map(bearer));
    const at = (await ask('/a', { ...full, prefer: 'respond-async' })).headers.get('location');
    const polls = [
      [at, bare],
      [at, bare, 'DELETE'],
      [at, other],
      [at, { ...full, prefer: 'wait=5' }],
    ];
    expect(await statuses(...polls)).toEqual([403, 403, 404, 200]);
  });

  test('only the listed claims of a verified token reach the worker, and the log has its subject', async () => {
    const auth = { secret, claims: ['tenant', 'roles', 'constructor'] };
    const { ask, lines } = await gateway({ auth, routes: [{}, { path: '/open', auth: false }] });
    const token = await bearer({ tenant: 't', roles: ['r'], email: 'e' });
    const headers = { ...token, 'x-sb-http': '{"claims":{"tenant":"x"},"ip":"192.0.2.1"}' };
    expect(await (await ask('/open', headers)).json()).not.toHaveProperty('claims');
    const { claims, ip } = await (await ask('/a', headers)).json();
    expect([claims, ip]).toEqual([{ tenant: 't', roles: ['r'] }, '127.0.0.1']);
    await expect.poll(() => lines.at(-1).subject).toBe('ada');
  });

  test('requireExpiry refuses a token that never expires', async () => {
    const { ask } = await gateway({ auth: { secret, requireExpiry: true } });
    expect(await (await ask('/a', await bearer())).json()).toMatchObject({
      status: 401,
      detail: expect.stringContaining('no "exp"'),
    });
    expect((await ask('/a', await bearer({ exp: Date.now() / 1000 + 60 }))).status).toBe(200);
  });
});

test('/metrics counts requests by their configured route, and measures the process', async () => {
  const { ask, statuses } = await gateway({ routes: [{ path: '/a/:id' }] });
  const scrape = async () => (await ask('/metrics')).text();
  await statuses('/a/1', '/x');
  await scrape();
  await statuses('/a/2', '/y', ['/z', {}, 'PURGE']);
  const text = await scrape();
  expect(text).toContain('stashbridge_http_requests_total{method="GET",route="/a/:id",status="200"} 2');
  expect(text).toContain('{method="GET",route="(none)",status="404"} 2');
  expect(text).toContain('{method="(other)",route="(none)",status="404"} 1');
  expect(text).toMatch(/^process_resident_memory_bytes \d+/m);
});

test('an idempotency key replays for a renewed token, but not for one with other claims', async () => {
  const auth = { secret, claims: ['tenant', 'plan', 'jti'] };
  const { statuses, calls } = await gateway({ auth, routes: [{ method: 'POST', idempotency: true }] });
  const post = async (claims) => ['/a', { 'idempotency-key': 'k', ...(await bearer(claims)) }, 'POST'];
  const first = await post({ tenant: 'a', plan: 'free', jti: '1' });
  const renewed = await post({ jti: '2', plan: 'free', tenant: 'a' });
  const other = await post({ tenant: 'b', plan: 'free', jti: '3' });
  expect(await statuses(first, renewed, other)).toEqual([200, 200, 422]);
  expect(calls).toHaveLength(1);
});

test('a 401 names an error only to a client that has sent a bearer token', async () => {
  const { ask } = await gateway({ auth: { secret } });
  const challenge = async (headers) => (await ask('/a', headers)).headers.get('www-authenticate');
  for (const headers of [{ authorization: 'bearer nonsense' }, await bearer({ exp: 1 })])
    expect(await challenge(headers)).toBe('Bearer realm="stashbridge", error="invalid_token"');
  for (const headers of [{}, { authorization: 'Basic YTpi' }])
    expect(await challenge(headers)).toBe('Bearer realm="stashbridge"');
});

test.each([
  [1, '/api/v1', '/api/v1'],
  [['loopback'], '/api/', '/api'],
  [1, '/client, /api', '/api'],
  [1, '/', ''],
  [1, '//example.com', ''],
  [1, '/\\example.com', ''],
  [1, 'https://example.com', ''],
  [['10.0.0.0/8'], '/api', ''],
  [undefined, '/api', ''],
])('with trustProxy %j, the X-Forwarded-Prefix %s puts "%s" before a location', async (trustProxy, given, prefix) => {
  const { ask } = await gateway({ trustProxy, routes: [{ async: true }] });
  const response = await ask('/a', { prefer: 'respond-async', 'x-forwarded-prefix': given });
  const { id, location } = await response.json();
  expect([location, response.headers.get('location')]).toEqual(Array(2).fill(`${prefix}/results/${id}`));
});
