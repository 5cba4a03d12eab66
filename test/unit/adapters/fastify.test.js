import { once } from 'node:events';
import { connect } from 'node:http2';
import { text } from 'node:stream/consumers';
import cors from '@fastify/cors';
import { results, rpc } from 'stashbridge/fastify';
import { expect, onTestFinished, test } from 'vitest';
import { pair, patient, unique } from '../../support/fixtures.js';
import { listen, newFastify } from '../../support/frameworks.js';
import { ASYNC, WAIT } from '../../support/long-calls.js';

const setUp = async (handler = (body) => body) => ({
  app: newFastify(),
  ...(await pair(`memory://${unique()}`, handler)),
});
const post = (url, payload, type = 'application/json') => ({
  method: 'POST',
  url,
  payload,
  headers: { 'content-type': type },
});

test('hooks run on replies, problems and events', async () => {
  const { app, bridge, queue } = await setUp();
  await app.register(cors, { origin: true });
  app.addHook('onSend', async (_request, reply) => void reply.header('x-hook', 'ran'));
  const ask = await listen(app.get('/', rpc(bridge, queue)).get('/missing', rpc(bridge, 'missing')));
  for (const [path, accept] of [
    ['/', '*/*'],
    ['/missing', '*/*'],
    ['/', 'text/event-stream'],
  ]) {
    const response = await ask(path, { headers: { accept, origin: 'http://app.test' } });
    await response.text();
    const headers = ['access-control-allow-origin', 'x-hook', 'vary'].map((name) => response.headers.get(name));
    expect(headers).toEqual(['http://app.test', 'ran', 'Origin, Accept']);
  }
});

test("what a schema removes stays removed, and a route's schema is not skipped by another content type", async () => {
  const { app, bridge, queue } = await setUp();
  const schema = { body: { type: 'object', properties: { a: {} }, additionalProperties: false } };
  app.post('/', { schema }, rpc(bridge, queue));
  expect((await app.inject(post('/', '{"a":1,"admin":12345678901234567890}'))).json()).toEqual({ a: 1 });
  expect((await app.inject(post('/', '{"admin":1}', 'application/other+json'))).statusCode).toBe(415);
});

test("the app's parsers are used, hooks see the real headers, and other routes are as they were", async () => {
  const { app, bridge, queue } = await setUp();
  const types = [];
  app.addContentTypeParser(/^text\/csv/, { parseAs: 'string' }, async (_request, text) => text.split(','));
  app.addHook('preValidation', async (request) => void types.push(request.headers['content-type']));
  app.post('/', rpc(bridge, queue)).post('/own', async () => 'own');
  expect((await app.inject(post('/', 'a,b', 'text/csv'))).json()).toEqual(['a', 'b']);
  expect((await app.inject(post('/', 'png', 'image/png'))).body).toBe('png');
  expect((await app.inject(post('/own', 'png', 'image/png'))).statusCode).toBe(415);
  expect(types).toEqual(['text/csv', 'image/png']);
});

test.each([
  ['a plugin', '/api', undefined, '/api'],
  ['a plugin', '/api', '/api/results', '/api'],
  ['a plugin', '/:tenant', undefined, '/acme'],
  ['a handler', '/api', undefined, '/api'],
])('as %s under %s with path %s, results gives a location that works', async (kind, prefix, path, base) => {
  const { app, bridge, queue } = await setUp();
  const respond = (_body, _reply, request) => [request.params.id];
  app.register(
    async (api) => {
      if (kind === 'a plugin') api.register(results(bridge, { path }));
      else api.all('/results/:id', results(bridge));
      api.get('/jobs/:id', rpc(bridge, queue, { async: true, respond, subject: ({ headers }) => headers.user }));
    },
    { prefix },
  );
  const { location } = (await app.inject({ url: `${base}/jobs/7`, headers: { ...ASYNC, user: 'ada' } })).json();
  expect(location.slice(0, -36)).toBe(`${base}/results/`);
  expect((await app.inject({ url: location, headers: { ...WAIT, user: 'ada' } })).json()).toEqual(['7']);
  expect((await app.inject({ url: location, headers: { user: 'eve' } })).statusCode).toBe(404);
});

test("errors: 'next' reaches the app's error handler, and without one still hides the queue", async () => {
  const { app, bridge } = await setUp();
  const handler = rpc(bridge, 'private.queue', { errors: 'next' });
  app.get('/', handler).register(async (own) => {
    own.setErrorHandler((error, _request, reply) => reply.code(418).send(error.code));
    own.get('/own', handler).post('/own', rpc(bridge, 'q', { request: () => Promise.reject({ code: 'BUG' }) }));
  });
  expect((await app.inject('/own')).body).toBe('NO_ROUTE');
  expect((await app.inject(post('/own', '{}'))).body).toBe('BUG');
  const { body } = await app.inject('/');
  expect(body).toContain('NO_ROUTE');
  expect(body).not.toContain('private.queue');
});

test('over HTTP/2, a body without a length arrives, and a client that leaves aborts the handler', async () => {
  const { handler, started, aborted } = patient();
  const { bridge, queue } = await setUp((body, ctx) => (body.wait ? handler(body, ctx) : body));
  const app = newFastify({ http2: true }).post('/', rpc(bridge, queue));
  const client = connect(await app.listen({ host: '127.0.0.1', port: 0 }));
  onTestFinished(() =>
    Promise.all([
      once(
        client.on('error', () => {}),
        'close',
      ),
      client.close(),
      app.close(),
    ]),
  );
  const ask = (body, type) => client.request({ ':method': 'POST', 'content-type': type }).end(body);
  expect(await text(ask('{"a":1}', 'application/json'))).toBe('{"a":1}');
  expect(await text(ask('png', 'image/png'))).toBe('png');
  const waiting = ask('{"wait":true}', 'application/json');
  await started;
  waiting.destroy();
  await expect(aborted).resolves.toBeInstanceOf(Error);
});

test("input: 'fields' refuses a form whose files a parser has put aside", async () => {
  const { app, bridge, queue } = await setUp();
  app.addContentTypeParser('multipart/form-data', { parseAs: 'string' }, async (request, file) => {
    if (file === 'file') request.file = {};
    return { item: 'tea' };
  });
  app.post('/', rpc(bridge, queue, { input: 'fields' }));
  expect((await app.inject(post('/', 'none', 'multipart/form-data; boundary=b'))).json()).toEqual({ item: 'tea' });
  expect((await app.inject(post('/', 'file', 'multipart/form-data; boundary=b'))).statusCode).toBe(415);
});
