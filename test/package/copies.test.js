import { cpSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { Registry } from 'prom-client';
import { afterAll, afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { failure, unique } from '../support/fixtures.js';
import { ASYNC, WAIT } from '../support/long-calls.js';

const root = mkdtempSync(join(tmpdir(), 'stashbridge-copies-'));
symlinkSync(resolve('node_modules'), join(root, 'node_modules'));
afterAll(() => rmSync(root, { recursive: true }));
afterEach(() => vi.unstubAllEnvs());

function loadCopy(name, version) {
  cpSync('dist', join(root, name, 'dist'), { recursive: true });
  writeFileSync(join(root, name, 'package.json'), JSON.stringify({ version }));
  const require = createRequire(join(root, name, 'package.json'));
  return { ...require('./dist/index.js'), ...require('./dist/fetch.js') };
}
const [first, second, newer] = [loadCopy('first', '1.0.0'), loadCopy('second', '1.0.0'), loadCopy('newer', '2.0.0')];

async function setUp(handler, target = 'q') {
  const options = { url: `memory://${unique()}`, logger: false };
  const [worker, bridge] = [first.createWorker(options).handle(target, handler), first.createBridge(options)];
  onTestFinished(() => Promise.all([bridge.close({ grace: 0 }), worker.close({ grace: 0 })]));
  await worker.start();
  return bridge;
}
const post = (body, headers) =>
  new Request('http://localhost/', {
    method: 'POST',
    body,
    headers: { 'content-type': 'application/json', ...headers },
  });
const located = async (response) =>
  new Request(`http://localhost${(await response.json()).location}`, { headers: WAIT });

test("another copy's replies and errors are recognised, and a subclass claims only its own", async () => {
  const bridge = await setUp((ok) =>
    ok ? second.reply('made', { status: 201 }) : new second.ReplyError('No', { status: 404 }),
  );
  expect(await bridge.request('q', true)).toMatchObject({ status: 201, body: 'made' });
  const error = await failure(bridge.call('q', false));
  class Special extends second.BridgeError {}
  const types = [second.BridgeError, second.ReplyError, Special, newer.BridgeError];
  expect(types.map((type) => error instanceof type)).toEqual([true, false, false, false]);
  expect(types.map((type) => new Special('CLOSED', '') instanceof type)).toEqual([true, false, true, false]);
  expect([null, undefined, 'text', {}].some((value) => value instanceof second.BridgeError)).toBe(false);
  expect(second.problem(error).status).toBe(404);
  expect(() => newer.rpc(bridge, 'q')).toThrow('must be a bridge from createBridge() of stashbridge 2.0.0');
});

test("another copy's route checks contracts, in calls, events and long calls", async () => {
  const bridge = await setUp((body) => ({ ...body, secret: 1 }));
  const shape = z.object({ n: z.number() });
  const poll = first.results(bridge);
  const route = second.rpc(bridge, second.defineContract('q', { request: shape, reply: shape }), { async: true });
  expect(await (await route(post('{"n":1}'))).json()).toEqual({ n: 1 });
  expect((await route(post('{"n":"one"}'))).status).toBe(400);
  expect(await (await route(post('{"n":2}', { accept: 'text/event-stream' }))).text()).toContain('data: {"n":2}\n');
  expect(await (await poll(await located(await route(post('{"n":3}', ASYNC))))).json()).toEqual({ n: 3 });
  expect((await second.rpc(bridge, 'missing')(post('1'))).status).toBe(503);
});

test('results() can be repeated, but not with other options', async () => {
  const bridge = await setUp(() => {});
  first.results(bridge, { path: '/done' });
  second.results(bridge, { path: '/done' });
  expect(() => second.results(bridge)).toThrow('has its results already');
});

test('routes that share a name are refused, and in development are kept apart', async () => {
  const bridge = await setUp(() => 'done');
  const poll = second.results(bridge);
  const make = (copy, text) => copy.rpc(bridge, 'q', { async: true, respond: () => new Response(text) });
  const routes = [make(first, 'one')];
  expect(() => make(second, 'two')).toThrow('"name"');
  vi.stubEnv('NODE_ENV', 'development');
  routes.push(make(second, 'two'));
  const polled = routes.map(async (route) => (await poll(await located(await route(post('1', ASYNC))))).text());
  expect(await Promise.all(polled)).toEqual(['one', 'two']);
});

test('copies of one version report to one registry', async () => {
  const options = { url: `memory://${unique()}`, logger: false, registry: new Registry() };
  for (const [queue, copy] of Object.entries({ first, second })) {
    const [worker, bridge] = [copy.createWorker(options).handle(queue, () => 1), copy.createBridge(options)];
    onTestFinished(() => Promise.all([bridge.close({ grace: 0 }), worker.close({ grace: 0 })]));
    copy.results(bridge);
    await worker.start();
    await bridge.call(queue);
  }
  const text = await options.registry.metrics();
  for (const queue of ['first', 'second']) {
    expect(text).toContain(`stashbridge_calls_total{target="${queue}",outcome="ok"} 1`);
    expect(text).toContain(`stashbridge_worker_overdue_requests{queue="${queue}"} 0`);
  }
});

test('a bridge that its registry refuses opens no connection', async () => {
  const [name, registry] = [unique(), new Registry()];
  await first.createBridge({ url: `memory://${unique()}`, registry }).close();
  expect(() => newer.createBridge({ url: `memory://${name}`, registry })).toThrow('already been registered');
  // A bridge that is made later has connected by the time that it is ready, and so would the refused one have.
  const later = newer.createBridge({ url: `memory://${name}` });
  onTestFinished(() => later.close());
  await later.ready();
  expect(globalThis[Symbol.for('stashbridge@2.0.0 buses')].get(name).connections.size).toBe(1);
});
