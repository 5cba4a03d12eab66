import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { Validator } from '@seriousme/openapi-schema-validator';
import { SignJWT, UnsecuredJWT } from 'jose';
import { describe, expect, test, vi } from 'vitest';
import { gate, never, serve, unique, workerOn } from '../../support/fixtures.js';
import { gatewayWith, postJson, summary } from '../../support/gateway.js';
import { freePort } from '../../support/processes.js';

async function gateway(handler, config, files) {
  const url = `memory://${unique()}`;
  await workerOn(url).handle('q', handler).start();
  const routes = (config?.routes ?? [{}]).map((route) => ({
    method: 'GET',
    path: '/things/:id',
    target: 'q',
    ...route,
  }));
  return gatewayWith({ url, ...config, routes }, files);
}

test('a route becomes a call, under a request id that the client, the worker and the log all see', async () => {
  const { url, lines } = await gateway((body, ctx) => ({ body, id: ctx.headers['x-request-id'] }), {
    routes: [{ path: '/café/:id' }],
  });
  const response = await fetch(`${url}/café/7?token=hunter2`);
  const requestId = response.headers.get('x-request-id');
  expect(await response.json()).toEqual({ body: { id: '7', token: 'hunter2' }, id: requestId });
  await expect.poll(() => lines.at(-1)).toMatchObject({ requestId, method: 'GET', path: '/caf%C3%A9/7', status: 200 });
  expect(JSON.stringify(lines)).not.toContain('hunter2');
  const idFor = async (id) => (await (await fetch(`${url}/café/7`, { headers: { 'x-request-id': id } })).json()).id;
  expect([await idFor('mine-1'), await idFor('<b> x')]).toEqual(['mine-1', expect.stringMatching(/^[\da-f-]{36}$/)]);
});

test.each(['application/json', 'text/event-stream'])(
  "a timeout's reason is logged, and hidden from a client of %s",
  async (accept) => {
    const reportAndHang = (_body, ctx) => {
      ctx.progress(1);
      return never();
    };
    const { url, lines } = await gateway(reportAndHang, { routes: [{ timeout: '2500ms' }] });
    const text = await (await fetch(`${url}/things/7`, { headers: { accept } })).text();
    expect(text).toContain('TIMEOUT');
    expect(text).not.toMatch(/slow_handler|worker had/);
    await expect.poll(() => lines.at(-1)).toMatchObject({ path: '/things/7', reason: 'slow_handler' });
  },
);

test('unknown paths and methods, bad paths and failed calls are problem+json', async () => {
  const { url, lines } = await gateway(never, { routes: [{ timeout: '20ms' }, { method: 'PUT' }] });
  const wrongMethod = await fetch(`${url}/things/7`, { method: 'DELETE' });
  expect([wrongMethod.headers.get('allow'), wrongMethod.headers.get('content-type')]).toEqual([
    'GET, HEAD, PUT',
    'application/problem+json',
  ]);
  expect(await summary(wrongMethod)).toBe('405 METHOD_NOT_ALLOWED');
  expect(await summary(await fetch(`${url}/nothing`))).toBe('404 NOT_FOUND');
  expect(await summary(await fetch(`${url}/things/%E0`))).toBe('400 INVALID_REQUEST');
  expect(await summary(await fetch(`${url}/things/7`))).toBe('504 TIMEOUT');
  await expect.poll(() => lines.at(-1).error).toMatch(/"q" failed: no reply/);
});

test('paths match in any case and with a last slash, a wildcard is a list, and HEAD is served by GET', async () => {
  const { url } = await gateway((body) => body, { routes: [{}, { path: '/files/*rest' }, { path: '/list/' }] });
  const get = async (path) => (await fetch(url + path)).json();
  expect(await get('/THINGS/a%2Fb/')).toEqual({ id: 'a/b' });
  expect(await get('/files/a/b%20c')).toEqual({ rest: ['a', 'b c'] });
  expect(await get('/list')).toEqual({});
  for (const path of ['/things/7//', '/things/', '/files/']) expect((await get(path)).status).toBe(404);
  expect((await fetch(`${url}/things/7`, { method: 'HEAD' })).status).toBe(200);
  expect((await fetch(`${url}/things/7`, { method: 'OPTIONS' })).status).toBe(405);
});

test('probes can move to an admin address, and tell alive from ready', async () => {
  const { url, adminUrl } = await gateway(never, { admin: 0, url: `amqp://127.0.0.1:${await freePort()}` });
  const statuses = (base) =>
    Promise.all(['healthz', 'readyz', 'metrics'].map(async (path) => (await fetch(`${base}/${path}`)).status));
  expect([await statuses(url), await statuses(adminUrl)]).toEqual([
    [404, 404, 404],
    [200, 503, 200],
  ]);
});

test('slow clients are dropped, and a client that waits for a slow worker is not', async () => {
  const release = gate();
  const clients = { headersTimeout: 100, requestTimeout: 200, readTimeout: 150 };
  const handler = ({ id }) => (id === 'big' ? Buffer.alloc(40_000_000) : release);
  const bus = `memory://${unique()}`;
  await workerOn(bus, { maxBodyBytes: Infinity }).handle('q', handler).start();
  const routes = ['GET', 'POST'].map((method) => ({ method, path: '/things/:id', target: 'q', timeout: '20s' }));
  const { url, lines } = await gatewayWith({ url: bus, clients, routes });
  const patient = fetch(`${url}/things/7`);
  const send = (text) => {
    const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {});
    socket.write(text);
    return socket;
  };
  await once(send('GET /things/7 HTTP/1.1\r\nHost:').resume(), 'close');
  await once(send('POST /things/7 HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n1').resume(), 'close');
  const deaf = send('GET /things/big HTTP/1.1\r\nHost: x\r\n\r\n').pause();
  await expect.poll(() => lines.map(({ path }) => path)).toContain('/things/big');
  deaf.destroy();
  release.open('here');
  expect(await (await patient).text()).toBe('here');
});

describe('bearer tokens', () => {
  const secret = 'a secret of at least thirty-two bytes';
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const pem = publicKey.export({ type: 'spki', format: 'pem' });
  const claims = { sub: 'ada', iss: 'us', aud: 'api' };
  const sign = (more, key) =>
    new SignJWT({ ...claims, ...more }).setProtectedHeader({ alg: key.type ? 'ES256' : 'HS256' }).sign(key);
  const jwks = () => serve((_req, res) => res.end(JSON.stringify({ keys: [publicKey.export({ format: 'jwk' })] })));

  test.each([
    ['a secret', async () => ({ secret }), Buffer.from(secret)],
    ['a public key', async () => ({ publicKey: 'key.pem' }), privateKey],
    ['a JWKS', async () => ({ jwks: await jwks() }), privateKey],
  ])('are checked with %s, and only a verified subject reaches the worker', async (_title, source, key) => {
    const handler = vi.fn((_body, { http }) => ({ subject: http.subject, authorization: http.headers.authorization }));
    const auth = { ...(await source()), issuer: 'us', audience: ['api'] };
    const { url, lines } = await gateway(
      handler,
      { auth, routes: [{}, { path: '/open', auth: false }] },
      { 'key.pem': pem },
    );
    const forged = { 'x-sb-http': '{"subject":"root"}', subject: 'root' };
    const get = (token, path = '/things/7') =>
      fetch(`${url}${path}?subject=root`, { headers: { ...forged, authorization: `bearer ${token}` } });
    const bad = [
      '',
      'nonsense',
      new UnsecuredJWT(claims).encode(),
      await sign({}, Buffer.from(pem)),
      ...(await Promise.all(
        [{ exp: 1 }, { iss: 'them' }, { aud: 'other' }, { sub: undefined }].map((more) => sign(more, key)),
      )),
    ];
    for (const token of bad) {
      const response = await get(token);
      expect([await summary(response), response.headers.get('www-authenticate')]).toEqual([
        '401 UNAUTHORIZED',
        `Bearer realm="stashbridge"${token ? ', error="invalid_token"' : ''}`,
      ]);
    }
    expect(handler).not.toHaveBeenCalled();
    const good = await sign({}, key);
    expect(await (await get(good)).json()).toEqual({ subject: 'ada' });
    expect(await (await get('nonsense', '/open')).json()).toEqual({});
    expect(JSON.stringify(lines)).not.toContain(good);
  });

  test('get 503 while the JWKS cannot be fetched', async () => {
    const { url, lines } = await gateway(never, { auth: { jwks: `http://127.0.0.1:${await freePort()}` } });
    const headers = { authorization: `Bearer ${await sign({}, privateKey)}` };
    expect(await summary(await fetch(`${url}/things/7`, { headers }))).toBe('503 UNAVAILABLE');
    expect(lines.map(({ msg }) => msg)).toContainEqual(expect.stringMatching(/Cannot fetch the JWKS.*ECONNREFUSED/));
  });

  test('without a kid are tried against each key of a JWKS', async () => {
    const keys = [
      generateKeyPairSync('ec', { namedCurve: 'P-256' }),
      generateKeyPairSync('ec', { namedCurve: 'P-256' }),
    ];
    const set = JSON.stringify({ keys: keys.map((each) => each.publicKey.export({ format: 'jwk' })) });
    const { url } = await gateway(() => 'ok', { auth: { jwks: await serve((_req, res) => res.end(set)) } });
    for (const each of keys) {
      const token = await new SignJWT({ sub: 'ada' }).setProtectedHeader({ alg: 'ES256' }).sign(each.privateKey);
      expect((await fetch(`${url}/things/7`, { headers: { authorization: `Bearer ${token}` } })).status).toBe(200);
    }
  });
});

describe('a schema', () => {
  const schema = {
    type: 'object',
    required: ['name'],
    additionalProperties: false,
    properties: { name: { type: 'string' }, emails: { type: 'array', items: { $ref: '#/$defs/email' } } },
    $defs: { email: { type: 'string', format: 'email' } },
  };
  const routes = [
    { method: 'POST', path: '/users', schema: 'user.json', async: true, idempotency: true },
    { path: '/users', schema },
    { path: '/files/*rest', auth: false },
  ];
  const files = { 'user.json': `\ufeff${JSON.stringify(schema)}` };

  test('refuses a bad body with its fields, before anything is published', async () => {
    const handler = vi.fn(() => 'made');
    const { url } = await gateway(handler, { routes }, files);
    expect(await (await postJson(`${url}/users`, { emails: ['a@example.com', 'x'], age: 3 })).json()).toMatchObject({
      status: 400,
      errors: [
        { path: 'name', message: 'is required' },
        { path: 'age', message: 'is not allowed' },
        { path: 'emails.1', message: 'must match format "email"' },
      ],
    });
    for (const body of [undefined, '{"name":"sent as text"}'])
      expect((await fetch(`${url}/users`, { method: 'POST', body })).status).toBe(400);
    expect(handler).not.toHaveBeenCalled();
    expect(await (await postJson(`${url}/users`, { name: 'Ada' })).text()).toBe('made');
  });

  test('appears in /openapi.json, which is valid OpenAPI 3.1', async () => {
    const { url } = await gateway(never, { routes, auth: { secret: 's'.repeat(32) } }, files);
    const description = await (await fetch(`${url}/openapi.json`)).json();
    const validator = new Validator();
    expect([await validator.validate(description), validator.version]).toEqual([{ valid: true }, '3.1']);
    const { paths } = validator.resolveRefs();
    expect(Object.keys(paths)).toEqual(['/users', '/files/{rest}', '/results/{id}']);
    expect(Object.keys(paths['/users'].post.responses)).toEqual(expect.arrayContaining(['202', '409', '422']));
    expect(Object.keys(paths['/results/{id}'].delete.responses)).toEqual(['204', '401', '404', '409', '503']);
    expect(paths['/users'].post.security).toEqual([{ bearer: [] }]);
    expect(paths['/users'].post.requestBody.content['application/json'].schema.properties.emails.items.format).toBe(
      'email',
    );
    expect(paths['/users'].get.parameters[0]).toMatchObject({ name: 'name', in: 'query', required: true });
  });
});
