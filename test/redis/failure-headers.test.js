import { ReplyError, reply } from 'stashbridge';
import { createRedisStore } from 'stashbridge/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { EXPRESSES, expressHost, HOSTS, send } from '../support/http.js';
import { hasRedis, startRedis } from '../support/redis.js';

const headers = { 'Retry-After': '30', 'x-left': 0, vary: 'cookie', 'set-cookie': 'a=1', etag: 'a\r\nb: c' };
const HANDLERS = [
  ['reply()', () => reply('locked', { status: 423, headers })],
  ['a ReplyError', () => Promise.reject(new ReplyError('Locked', { status: 423, headers }))],
];
const options = { async: true, idempotency: true, responseHeaders: ['x-left'] };

function expectAllowedHeaders({ status, headers: got }) {
  expect([status, got['retry-after'], got['x-left']]).toEqual([423, '30', '0']);
  expect([got['set-cookie'], got.etag, got.b]).toEqual([undefined, undefined, undefined]);
  expect(got.vary).toBe('Accept, Prefer, cookie');
}

async function expectOnEveryPath(url) {
  const get = (given, path = '/users/7') => send(url + path, { headers: given });
  expectAllowedHeaders(await get());
  expectAllowedHeaders(await get({ accept: 'text/event-stream' }));
  expectAllowedHeaders(await get({ 'idempotency-key': 'k' }));
  const replayed = await get({ 'idempotency-key': 'k' });
  expect(replayed.headers['idempotent-replayed']).toBe('true');
  expectAllowedHeaders(replayed);
  const { location } = (await get({ prefer: 'respond-async' })).headers;
  expectAllowedHeaders(await get({ prefer: 'wait=5' }, location));
}

describe.each(HANDLERS)('the allowed headers of a failure from %s', (_kind, handler) => {
  test.each(HOSTS)('reach a direct, replayed and polled request, on %s', async (_name, host) => {
    await expectOnEveryPath((await host(handler, options)).url);
  });

  test.each(EXPRESSES)("are all that the last error handler of %s gets with errors: 'next'", async (_name, express) => {
    await expectOnEveryPath((await expressHost(express)(handler, { ...options, errors: 'next' })).url);
  });

  test.skipIf(!hasRedis)('are kept in Redis', async () => {
    const store = createRedisStore({ url: (await startRedis()).url, logger: false });
    onTestFinished(() => store.close());
    await expectOnEveryPath((await expressHost(EXPRESSES[0][1])(handler, options, { store })).url);
  });
});
