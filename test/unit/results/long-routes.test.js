import { text } from 'node:stream/consumers';
import express5 from 'express';
import { SignJWT } from 'jose';
import { results, rpc } from 'stashbridge/express';
import { describe, expect, test, vi } from 'vitest';
import { bridgeOn, never, pair, serve, unique, workerOn } from '../../support/fixtures.js';
import { gatewayWith, postJson, summary } from '../../support/gateway.js';
import { ASYNC, keyed, WAIT } from '../../support/long-calls.js';

describe('in an Express app', () => {
  const setUp = (handler = (body) => body) => pair(`memory://${unique()}`, handler);

  test.each([
    ['/api', undefined, '/api/results/'],
    ['/api', '/api/done', '/api/done/'],
    ['/', undefined, '/results/'],
  ])("under %s with path %s, the location works, and respond sees the route's URL", async (mount, path, prefix) => {
    const { bridge, queue } = await setUp();
    const respond = (_body, res, req) => res.json([req.params.id, req.query.format, req.get('prefer')]);
    const router = express5.Router().use(results(bridge, { path }));
    router.post('/jobs/:id', rpc(bridge, queue, { async: true, respond }));
    const base = await serve(
      express5()
        .use(mount, router)
        .get(`${prefix}summary`, (_req, res) => res.send('own')),
    );
    const location = (await postJson(`${base}${mount.replace(/\/$/, '')}/jobs/7?format=csv`, {}, ASYNC)).headers.get(
      'location',
    );
    expect(location.slice(0, -36)).toBe(prefix);
    expect(await (await fetch(base + location, { headers: WAIT })).json()).toEqual(['7', 'csv', WAIT.prefer]);
    expect(await (await fetch(`${base}${prefix}summary`)).text()).toBe('own');
  });

  test('with auth on each route, results() is mounted behind the same', async () => {
    const { bridge, queue } = await setUp();
    const auth = (req, _res, next) => next(void Object.assign(req, { user: 'ada' }));
    const app = express5().use('/results', auth, results(bridge));
    const base = await serve(app.post('/', auth, rpc(bridge, queue, { async: true, subject: (req) => req.user })));
    const { location } = await (await postJson(base, 7, ASYNC)).json();
    expect(await (await fetch(base + location, { headers: WAIT })).json()).toBe(7);
  });

  test('a subject that is a promise is an error, not one scope for all', async () => {
    const handler = vi.fn();
    const { bridge, queue } = await setUp(handler);
    const app = express5().use(results(bridge), rpc(bridge, queue, { idempotency: true, subject: async () => 'ada' }));
    const base = await serve(app.use((error, _req, res, _next) => res.status(500).send(error.message)));
    expect(await (await postJson(base, {}, keyed())).text()).toMatch(/"subject" must return a string/);
    expect(handler).not.toHaveBeenCalled();
  });

  const upload = (req, _res, next) =>
    text(req).then((raw) => next(void Object.assign(req, { body: {}, file: /<(.*)>/.exec(raw)[1] })));
  const asForm = (content) => {
    const body = new FormData();
    body.set('file', new Blob([`<${content}>`]));
    return { body };
  };
  const asJson = (content) => ({ body: JSON.stringify({ content }), headers: { 'content-type': 'application/json' } });
  test.each([
    ['a form', [], {}, asForm],
    ['an upload that a middleware has taken', [upload], { request: (req) => req.file }, asForm],
    [
      'a body that request changes',
      [express5.json()],
      { request: (req) => Object.assign(req.body, { at: Math.random() }) },
      asJson,
    ],
  ])('a key tells a retry from another request, for %s', async (_title, before, options, encode) => {
    const { bridge, queue } = await setUp(() => 'done');
    const base = await serve(
      express5().use(results(bridge), before, rpc(bridge, queue, { idempotency: true, ...options })),
    );
    const answers = [];
    for (const { body, headers } of ['a', 'a', 'b'].map(encode)) {
      const response = await fetch(base, { method: 'POST', body, headers: keyed('k', headers) });
      answers.push(`${response.status} ${response.headers.get('idempotent-replayed')}`);
    }
    expect(answers).toEqual(['200 null', '200 true', '422 null']);
  });
});

test('a long route needs results(), and a name of its own', () => {
  const bridge = bridgeOn('memory://');
  expect(() => rpc(bridge, 'q', { async: true })).toThrow(/results\(bridge\)/);
  results(bridge);
  rpc(bridge, 'q', { async: true });
  expect(() => rpc(bridge, 'q', { idempotency: true })).toThrow(/"name"/);
  expect(() => rpc(bridge, 'q', { name: 'other', async: { afer: 1 } })).toThrow(/"async"/);
  expect(() => rpc(bridge, 'q', { name: 'other', timeout: 9, async: { after: 9 } })).toThrow(/below the timeout/);
});

test("the gateway scopes results to the token's subject", async () => {
  const [url, secret] = [`memory://${unique()}`, 's'.repeat(32)];
  await workerOn(url).handle('q', never).start();
  const gateway = await gatewayWith({
    url,
    auth: { secret },
    routes: [
      { method: 'POST', path: '/jobs', target: 'q', timeout: '1m', async: true },
      { method: 'POST', path: '/open', target: 'q', idempotency: true, auth: false },
    ],
  });
  const as = async (sub) => ({
    authorization: `Bearer ${await new SignJWT({ sub }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret))}`,
  });
  const location = (await postJson(`${gateway.url}/jobs`, {}, { ...ASYNC, ...(await as('ada')) })).headers.get(
    'location',
  );
  const statuses = [{ authorization: 'Bearer expired' }, {}, await as('eve'), await as('ada')].map(
    async (headers) => (await fetch(gateway.url + location, { headers })).status,
  );
  expect(await Promise.all(statuses)).toEqual([401, 404, 404, 202]);
  expect(await summary(await fetch(`${gateway.url}/results/nonsense`))).toBe('404 NOT_FOUND');
});
