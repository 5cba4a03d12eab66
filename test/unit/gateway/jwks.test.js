import { once } from 'node:events';
import { createServer } from 'node:http';
import { exportJWK, generateKeyPair, jwtVerify, SignJWT } from 'jose';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createAuthenticate } from '../../../src/gateway/server/auth.js';
import { KeysUnavailable, RemoteKeySet } from '../../../src/gateway/server/jwks.js';
import { recordingLogger } from '../../support/fixtures.js';

async function signer(kid) {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const sign = (header) => new SignJWT({ sub: kid }).setProtectedHeader({ alg: 'ES256', ...header }).sign(privateKey);
  return { jwk: { ...(await exportJWK(publicKey)), kid }, token: await sign({ kid }), bare: await sign() };
}
const [a, b, c] = await Promise.all(['a', 'b', 'c'].map(signer));

/** A provider on loopback, and a key set that reads it. `provider.fail` takes over its answers. */
async function setUp(...signers) {
  vi.useFakeTimers({ toFake: ['Date'] });
  const provider = { signers, requests: [] };
  const server = createServer((req, res) => {
    provider.requests.push(req);
    if (provider.fail) provider.fail(res);
    else res.end(JSON.stringify({ keys: provider.signers.map(({ jwk }) => jwk) }));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    vi.useRealTimers();
    server.close().closeAllConnections();
  });
  const logger = recordingLogger();
  const keys = new RemoteKeySet(`http://me:hunter2%40@127.0.0.1:${server.address().port}/keys?key=hunter2`);
  const verify = (token) =>
    jwtVerify(token, (header, input) => keys.keyFor(header, input, logger)).then(
      ({ payload }) => payload.sub,
      (error) => (error instanceof KeysUnavailable ? 503 : 401),
    );
  return { provider, server, logger, verify };
}
const later = (ms) => vi.setSystemTime(Date.now() + ms);
const down = (res) => res.writeHead(500).end();

test('known keys outlast an outage, and a withdrawn key is refused after it', async () => {
  const { provider, logger, verify } = await setUp(a);
  expect(await verify(a.token)).toBe('a');
  provider.fail = down;
  later(3_600_000);
  for (let n = 0; n < 10; n++) expect([await verify(a.token), await verify(b.token)]).toEqual(['a', 503]);
  expect([provider.requests.length, logger.lines.length]).toEqual([2, 1]);
  Object.assign(provider, { fail: undefined, signers: [b] });
  later(1000);
  expect([await verify(b.token), await verify(a.token)]).toEqual(['b', 401]);
});

test('old keys are replaced before use, but serve if the provider hangs', async () => {
  const { provider, verify } = await setUp(a);
  await verify(a.token);
  provider.signers = [b];
  later(600_000);
  expect(await verify(a.token)).toBe(401);
  provider.fail = () => {};
  later(600_000);
  expect(await verify(b.token)).toBe('b');
});

test('a provider that is down from the start is not asked once per request', async () => {
  const { provider, verify } = await setUp(a);
  provider.fail = down;
  for (let n = 0; n < 5; n++) expect(await Promise.all([a.token, a.token].map(verify))).toEqual([503, 503]);
  expect(provider.requests).toHaveLength(1);
  provider.fail = undefined;
  later(1000);
  expect(await verify(a.token)).toBe('a');
});

test.each(['token', 'bare'])('an unknown key causes one fetch in 30 s (%s)', async (kind) => {
  const { provider, verify } = await setUp(a);
  for (let n = 0; n < 5; n++) expect(await verify(b[kind])).toBe(401);
  provider.signers = [a, b];
  later(30_000);
  expect([await verify(b[kind]), await verify(c[kind]), provider.requests.length]).toEqual(['b', 401, 2]);
});

test('a token without kid is tried against each key', async () => {
  const { verify } = await setUp(a, b);
  expect(await Promise.all([a.bare, b.bare, c.bare].map(verify))).toEqual(['a', 'b', 401]);
});

test.each([
  [down, 'it answered 500'],
  [(res) => res.writeHead(302, { location: '/?hunter2' }).end(), 'redirects are not followed'],
  [(res) => res.end('hunter2'), 'not a JSON Web Key Set'],
  [(res) => res.end('{"issuer":"x"}'), 'not a JSON Web Key Set'],
  [undefined, 'ECONNREFUSED'],
])('a failed fetch is logged with its cause and without credentials (%#)', async (fail, cause) => {
  const { provider, server, logger, verify } = await setUp(a);
  provider.fail = fail;
  if (!fail) await once(server.close(), 'close');
  expect(await verify(a.token)).toBe(503);
  expect(logger.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining(cause) }]);
  expect(JSON.stringify(logger.lines)).not.toContain('hunter2');
});

test('credentials in the URL are sent as basic authentication', async () => {
  const { provider, verify } = await setUp(a);
  await verify(a.token);
  expect(provider.requests[0].headers.authorization).toBe(`Basic ${btoa('me:hunter2@')}`);
});

test('a remembered token is refused once its key has left the set', async () => {
  const { provider, server, logger } = await setUp(a);
  const authenticate = createAuthenticate({ jwks: `http://127.0.0.1:${server.address().port}/` });
  const check = () => authenticate(`Bearer ${a.token}`, logger);
  await check();
  expect(await check()).toBe(check());
  provider.signers = [b];
  later(600_000);
  expect(await check()).toMatchObject({ status: 401 });
  expect(await check()).toMatchObject({ status: 401 });
});

test('a remembered token is refused once it has expired, and many others make room for themselves', async () => {
  const { logger } = await setUp();
  const secret = 's'.repeat(32);
  const authenticate = createAuthenticate({ secret });
  const sign = (claims) =>
    new SignJWT(claims).setProtectedHeader({ alg: 'HS256' }).setExpirationTime('60s').sign(Buffer.from(secret));
  const token = await sign({ sub: 'ada' });
  const check = () => authenticate(`Bearer ${token}`, logger);
  const identity = await check();
  expect(check()).toBe(identity);
  for (let n = 0; n < 100; n++) await authenticate(`Bearer ${await sign({ sub: `${n}`.padEnd(100_000) })}`, logger);
  expect(await check()).not.toBe(identity);
  later(64_000);
  expect(check()).toMatchObject({ subject: 'ada' });
  later(1000);
  expect(await check()).toMatchObject({ status: 401, detail: 'The token has expired.' });
});
