import { reply } from 'stashbridge';
import { results, rpc } from 'stashbridge/fetch';
import { expect, test } from 'vitest';
import { pair, unique } from '../../support/fixtures.js';
import { ASYNC, WAIT } from '../../support/long-calls.js';

const setUp = (handler = (body) => body) => pair(`memory://${unique()}`, handler);
const get = (path, headers) => new Request(`http://localhost${path}`, { headers });
const post = (body, init) =>
  new Request('http://localhost/', { method: 'POST', body, headers: { 'content-type': 'application/json' }, ...init });

test.each([[undefined], [null], [{ remoteAddr: {} }], [{ params: 'text' }], [{ params: Promise.resolve() }]])(
  'a second argument of %j gives no params',
  async (second) => {
    const { bridge, queue } = await setUp();
    expect(await (await rpc(bridge, queue)(get('/?a=1'), second)).json()).toEqual({ a: '1' });
  },
);

test('a body that was read must be passed in, and the error says how', async () => {
  const { bridge, queue } = await setUp();
  const handler = rpc(bridge, queue);
  for (const read of ['json', 'arrayBuffer']) {
    const request = post('{"a":1}');
    const body = await request[read]();
    await expect(handler(request)).rejects.toThrow('handler(request, { body })');
    expect(await (await handler(request, { body })).json()).toEqual({ a: 1 });
  }
  await expect(handler({ req: {} })).rejects.toThrow('c.req.raw');
});

test('request gets the parsed body, and can read it too', async () => {
  const { bridge, queue } = await setUp();
  const handler = rpc(bridge, queue, { request: async (raw, { body, params }) => [await raw.json(), body, params] });
  expect(await (await handler(post('1'), { params: { id: '7' } })).json()).toEqual([1, 1, { id: '7' }]);
});

test('an endless upload is refused, and a client that leaves during one ends its handler', async () => {
  const { bridge, queue } = await setUp();
  const handler = rpc(bridge, queue, { maxBodyBytes: 10_000 });
  const endless = new ReadableStream({ pull: (controller) => controller.enqueue(new Uint8Array(1000)) });
  expect((await handler(post(endless, { duplex: 'half' }))).status).toBe(413);
  const client = new AbortController();
  const stalled = new ReadableStream({ pull: () => client.abort() }, { highWaterMark: 0 });
  expect((await handler(post(stalled, { duplex: 'half', signal: client.signal }))).status).toBe(499);
});

test("a poll is scoped by subject, and respond sees the route's params", async () => {
  const { bridge, queue } = await setUp(() => reply('done', { status: 201, headers: { etag: '"1"' } }));
  const poll = results(bridge, { path: '/api/results' });
  const handler = rpc(bridge, queue, {
    async: true,
    subject: (_request, { locals }) => locals,
    respond: (body, { status }, _request, { params }) => Response.json([body, params.id], { status }),
  });
  const { location } = await (await handler(get('/', ASYNC), { params: { id: '7' }, locals: 'ada' })).json();
  const response = await poll(get(location, WAIT), { locals: 'ada' });
  expect([response.status, response.headers.get('etag'), await response.json()]).toEqual([201, '"1"', ['done', '7']]);
  expect((await poll(get(location), { locals: 'eve' })).status).toBe(404);
  expect((await poll(get('/api/results/other'))).status).toBe(404);
});

test("errors: 'next' rejects, as does a respond that returns no Response", async () => {
  const { bridge, queue } = await setUp();
  await expect(rpc(bridge, 'missing', { errors: 'next' })(get('/'))).rejects.toMatchObject({ code: 'NO_ROUTE' });
  await expect(rpc(bridge, queue, { respond: () => 'text' })(get('/'))).rejects.toThrow('must return a Response');
  expect(() => rpc(bridge, queue, { async: true })).toThrow('needs results(bridge) from stashbridge/fetch');
});
