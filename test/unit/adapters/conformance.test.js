import { ReplyError, reply } from 'stashbridge';
import { describe, expect, test, vi } from 'vitest';
import { bridgeOn, failure, gate, never, pair, patient, unique } from '../../support/fixtures.js';
import { FRAMEWORKS } from '../../support/frameworks.js';
import { ASYNC, keyed, WAIT } from '../../support/long-calls.js';

const EVENTS = { accept: 'text/event-stream' };
const post = (body, type = 'application/json', headers = {}) => ({
  method: 'POST',
  body,
  headers: { ...(type && { 'content-type': type }), ...headers },
});
const echo = (body) => body;

async function expectProblem(response, status, code) {
  const problem = await response.json();
  expect([response.status, response.headers.get('content-type')]).toEqual([status, 'application/problem+json']);
  expect(problem).toMatchObject({ status, ...(code && { code }) });
  return problem;
}

describe.each(Object.entries(FRAMEWORKS))('%s', (_name, host) => {
  async function setUp(handler, options) {
    const { bridge, queue } = await pair(`memory://${unique()}`, handler);
    return host(bridge, queue, options);
  }

  test('without a body, the message is the query and the params, and a repeated key is a list', async () => {
    const ask = await setUp(echo);
    for (const method of ['GET', 'POST', 'DELETE']) {
      const response = await ask('/users/7?tag=a&tag=b+c&id=8', { method });
      expect(await response.json()).toEqual({ id: '7', tag: ['a', 'b c'] });
    }
  });

  test.each([
    ['JSON', '{"a":[1]}', 'application/json', { a: [1] }],
    ['a JSON string', '"tea"', 'application/json', 'tea'],
    ['JSON of another type', '{"a":1}', 'application/merge-patch+json', { a: 1 }],
    ['text', 'héllo', 'text/plain', 'héllo'],
    ['a form', 'a=1', 'application/x-www-form-urlencoded', { hex: '613d31' }],
    ['bytes', new Uint8Array([0, 255]), 'image/png', { hex: '00ff' }],
    ['bytes without a type', new Uint8Array([0, 255]), null, { hex: '00ff' }],
  ])('%s reaches the worker', async (_kind, body, type, expected) => {
    const ask = await setUp((got) => [Buffer.isBuffer(got) ? { hex: got.toString('hex') } : got]);
    expect(await (await ask('/users/7', post(body, type))).json()).toEqual([expected]);
  });

  test("input: 'fields' joins the query, the body and the path, and large numbers keep their digits", async () => {
    const ask = await setUp(echo, { input: 'fields' });
    const form = new FormData();
    form.set('item', 'tea');
    for (const init of [post('{"item":"tea","id":8}'), post(new URLSearchParams(form), null), post(form, null)]) {
      expect(await (await ask('/users/7?n=1', init)).json()).toEqual({ id: '7', n: '1', item: 'tea' });
    }
    await expectProblem(await ask('/users/7', post('png', 'image/png')), 415);

    const handler = vi.fn(() => 'paid');
    const pay = await setUp(handler, { input: 'fields', idempotency: true });
    await pay('/users/7', post('{"n":12345678901234567890}', undefined, keyed()));
    await expectProblem(await pay('/users/7', post('{"n":12345678901234567891}', undefined, keyed())), 422);
  });

  test('oneWay answers 202 without waiting for the handler', async () => {
    const got = gate();
    const ask = await setUp((body) => never(got.open(body)), { oneWay: true });
    expect((await ask('/users/7', post('{"a":1}'))).status).toBe(202);
    expect(await got).toEqual({ a: 1 });
  });

  test('a large upload arrives whole', async () => {
    const ask = await setUp((body) => body.length);
    expect(await (await ask('/users/7', post(Buffer.alloc(600_000), 'image/png'))).json()).toBe(600_000);
  });

  test('malformed JSON is a 400 and an oversized body a 413', async () => {
    const ask = await setUp(echo, { maxBodyBytes: 10 });
    await expectProblem(await ask('/users/7', post('{')), 400, 'INVALID_REQUEST');
    await expectProblem(await ask('/users/7', post('x'.repeat(11), 'image/png')), 413);
    await expectProblem(await ask('/users/7', post('"0123456789"')), 413);
  });

  test('only allowed headers cross, in both directions', async () => {
    const headers = { etag: '"1"', vary: 'X-Mine', 'x-secret': 'no', 'set-cookie': ['a=1', 'b=2'] };
    const handler = (_body, ctx) => reply(ctx.headers, { status: 201, headers });
    const ask = await setUp(handler, { responseHeaders: ['set-cookie'] });
    const response = await ask('/users/7', { headers: { 'x-request-id': 'r1', authorization: 'secret' } });
    const seen = await response.json();
    expect([response.status, seen['x-request-id'], seen.authorization]).toEqual([201, 'r1', undefined]);
    expect(['etag', 'vary', 'x-secret'].map((name) => response.headers.get(name))).toEqual([
      '"1"',
      'Accept, X-Mine',
      null,
    ]);
    expect(response.headers.getSetCookie()).toEqual(['a=1', 'b=2']);
  });

  test('HEAD, an empty reply and a bodiless status have no body', async () => {
    const ask = await setUp(({ id }) => (id === 'empty' ? undefined : reply('text', { status: Number(id) })));
    for (const [id, method, status] of [
      ['200', 'HEAD', 200],
      ['empty', 'GET', 204],
      ['205', 'GET', 205],
      ['304', 'GET', 304],
    ]) {
      const response = await ask(`/users/${id}`, { method });
      expect([response.status, await response.text()]).toEqual([status, '']);
    }
  });

  test("a worker's error keeps its status", async () => {
    const ask = await setUp(() => Promise.reject(new ReplyError('No such user', { status: 404, code: 'NO_USER' })));
    expect((await expectProblem(await ask('/users/7'), 404, 'NO_USER')).detail).toBe('No such user');
  });

  test('a timeout is a 504, and no failure names the queue', async () => {
    await expectProblem(await (await setUp(never, { timeout: 20 }))('/users/7'), 504, 'TIMEOUT');
    const response = await (await host(bridgeOn(`memory://${unique()}`), 'private.queue'))('/users/7');
    expect(JSON.stringify(await expectProblem(response, response.status, 'NO_ROUTE'))).not.toContain('private.queue');
  });

  test('a client that leaves aborts the handler', async () => {
    const { handler, started, aborted } = patient();
    const client = new AbortController();
    const asking = (await setUp(handler))('/users/7', { ...post('{}'), signal: client.signal }).catch(echo);
    await started;
    client.abort();
    await expect(aborted).resolves.toBeInstanceOf(Error);
    await asking;
  });

  test('events arrive one by one, and a failure after the first is an event', async () => {
    const seen = gate();
    const ask = await setUp(async function* () {
      yield 1;
      await seen;
      throw new ReplyError('Gone', { status: 410, code: 'GONE' });
    });
    const response = await ask('/users/7', { headers: EVENTS });
    let text = '';
    for await (const chunk of response.body) {
      text += Buffer.from(chunk);
      seen.open();
    }
    expect(response.headers.get('content-type')).toBe('text/event-stream');
    expect(text).toMatch(/^data: 1\n\nevent: error\ndata: .*"GONE".*\n\n$/);
  });

  test.each(['GET', 'HEAD'])('a %s that stops reading events aborts the handler', async (method) => {
    const stopped = gate();
    const ask = await setUp(async function* (_body, { signal }) {
      signal.addEventListener('abort', () => stopped.open(true));
      yield 1;
      await stopped;
    });
    await (await ask('/users/7', { method, headers: EVENTS })).body?.cancel();
    await expect(stopped).resolves.toBe(true);
  });

  test('a 202 gives a location to poll, and to cancel', async () => {
    const done = gate();
    const ask = await setUp((body) => (body.stuck ? never() : done.then(() => body)), { async: true });
    const accepted = await ask('/users/7', post('{"n":1}', undefined, ASYNC));
    const location = accepted.headers.get('location');
    expect([accepted.status, (await ask(location)).status]).toEqual([202, 202]);
    done.open();
    expect(await (await ask(location, { headers: WAIT })).json()).toEqual({ n: 1 });
    await expectProblem(await ask(`/results/${crypto.randomUUID()}`), 404, 'NOT_FOUND');
    const stuck = await (await ask('/users/7', post('{"stuck":true}', undefined, ASYNC))).json();
    expect((await ask(stuck.location, { method: 'DELETE' })).status).toBe(204);
    await expectProblem(await ask(stuck.location), 410, 'CANCELLED');
  });

  test('an idempotency key replays its reply, and refuses another body, however small the difference', async () => {
    const handler = vi.fn(() => 'paid');
    const ask = await setUp(handler, { idempotency: true });
    const pay = (last) => ask('/users/7', post(`{"n":1234567890123456789${last}}`, undefined, keyed()));
    expect(await (await pay(0)).text()).toBe('paid');
    const again = await pay(0);
    expect([await again.text(), again.headers.get('idempotent-replayed')]).toEqual(['paid', 'true']);
    await expectProblem(await pay(1), 422, 'IDEMPOTENCY_KEY_REUSED');
    expect(handler).toHaveBeenCalledOnce();
  });

  test('health and metrics are served', async () => {
    const ask = await setUp(echo);
    expect(await (await ask('/health')).json()).toMatchObject({ ready: true });
    expect(await (await ask('/metrics')).text()).toContain('# TYPE stashbridge_');
  });

  test('a long route refuses a bridge whose results come from another adapter', async () => {
    const bridge = bridgeOn(`memory://${unique()}`);
    await host(bridge, 'q');
    const { rpc } = await (host === FRAMEWORKS.Fastify ? import('stashbridge/express') : import('stashbridge/fastify'));
    const error = await failure((async () => rpc(bridge, 'other', { async: true }))());
    expect(error.message).toMatch(/but this bridge has it from stashbridge\//);
  });
});

test.each(Object.entries(FRAMEWORKS))('%s takes an empty body typed as JSON for no fields', async (_name, host) => {
  const { bridge, queue } = await pair(`memory://${unique()}`, echo);
  const ask = await host(bridge, queue, { input: 'fields' });
  expect(await (await ask('/users/7?a=1', post(''))).json()).toEqual({ id: '7', a: '1' });
});
