import { defineContract } from 'stashbridge';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { LiveInput } from '../../../src/gateway/description/live-input.js';
import { liveSchemas } from '../../../src/gateway/description/route-schemas.js';
import { convertText } from '../../../src/http/input/convert.js';
import { MemoryBus } from '../../../src/transport/memory/bus.js';
import { DiscoveryAnswers } from '../../../src/worker/control/discovery.js';
import { bridgeOn, gate, unique, workerOn } from '../../support/fixtures.js';
import { gatewayWith } from '../../support/gateway.js';

const request = z.object({ item: z.string(), quantity: z.int() });
const echo = (body) => body;

async function setUp(route) {
  const url = `memory://${unique()}`;
  const routes = [{ method: 'GET', path: '/quotes/:item', target: 'q', ...route }];
  const gateway = await gatewayWith({ url, routes });
  const questions = vi.spyOn(DiscoveryAnswers.prototype, 'receive');
  onTestFinished(() => questions.mockRestore());
  async function start(schema = request, handler = echo) {
    const worker = workerOn(url).handle(defineContract('q', { request: schema }), handler);
    await worker.start();
    return worker;
  }
  const ask = async (path = '/quotes/12?quantity=3', init) => (await fetch(gateway.url + path, init)).json();
  return { url, gateway, start, ask, questions };
}

test.each(['body', 'fields'])(
  "input: %s converts by a late worker's schema, which is asked for once",
  async (input) => {
    const { start, ask, questions } = await setUp({ input });
    expect((await ask()).status).toBe(503);
    await start();
    const answers = [...(await Promise.all([ask(), ask()])), await ask()];
    expect(answers).toEqual(Array(3).fill({ item: '12', quantity: 3 }));
    expect(questions).toHaveBeenCalledTimes(1);
    expect((await ask('/quotes/tea?quantity=many')).detail).toMatch(/^The query .*quantity/);
  },
);

test.each(['body', 'fields'])('input: %s converts a form, and leaves JSON as it is', async (input) => {
  const { start, ask } = await setUp({ method: 'POST', path: '/', input });
  await start();
  const fields = { item: '12', quantity: '3' };
  expect(await ask('/', { method: 'POST', body: new URLSearchParams(fields) })).toEqual({ item: '12', quantity: 3 });
  const json = { method: 'POST', body: JSON.stringify(fields), headers: { 'content-type': 'application/json' } };
  expect((await ask('/', json)).detail).toMatch(/^The body .*quantity/);
});

test.each(['body', 'fields'])('input: %s reads an object from names with brackets', async (input) => {
  const { start, ask } = await setUp({ input });
  await start(z.looseObject({ price: z.object({ min: z.int(), max: z.int() }) }));
  const expected = { item: 'tea', price: { min: 1, max: 2 }, 'other[a]': '3' };
  expect(await ask('/quotes/tea?price[min]=1&price[max]=2&other[a]=3')).toEqual(expected);
});

test.each(['body', 'fields'])('input: %s leaves text to a contract that parses it itself', async (input) => {
  const { start, ask } = await setUp({ input });
  const flag = z.preprocess((text) => text === 'true', z.boolean());
  const tags = z.preprocess((text) => text.split(','), z.array(z.string()));
  await start(z.object({ flag: flag.optional(), tags, blank: z.coerce.number(), quantity: z.int() }));
  const expected = { flag: true, tags: ['a', 'b'], blank: 0, quantity: 3 };
  expect(await ask('/quotes/tea?flag=true&tags=a,b&blank=&quantity=3')).toEqual(expected);
});

test('a worker of version 0.1 gets text, since its schema does not say what it parses', async () => {
  const bridge = bridgeOn(`memory://${unique()}`);
  const route = { method: 'GET', path: '/', target: 'q' };
  const handlers = [{ target: 'q', request: z.toJSONSchema(request) }];
  async function expectedWith(...versions) {
    vi.spyOn(bridge, 'discover').mockResolvedValue(versions.map((version) => ({ version, handlers })));
    const schemas = liveSchemas([route], bridge);
    await schemas.current();
    return new LiveInput(schemas, route).expected();
  }
  expect(await expectedWith('1.0.0', '0.1.0')).toBeUndefined();
  expect(convertText({ quantity: '3' }, await expectedWith('1.0.0'))).toEqual({ quantity: 3 });
});

test('a refusal has the gateway learn a changed schema', async () => {
  const { start, ask } = await setUp();
  const old = await start();
  expect(await ask()).toEqual({ item: '12', quantity: 3 });
  await old.close();
  await start(z.object({ quantity: z.string() }));
  await expect.poll(() => ask()).toEqual({ quantity: '3' });
});

test("a request that the gateway refuses does not end the wait for a worker's schema", async () => {
  const { start, ask } = await setUp({ method: 'POST', input: 'fields' });
  const broken = { method: 'POST', body: 'x', headers: { 'content-type': 'multipart/form-data; boundary=b' } };
  expect((await ask(undefined, broken)).status).toBe(400);
  await start();
  expect(await ask(undefined, { method: 'POST' })).toEqual({ item: '12', quantity: 3 });
});

test('a worker that does not describe itself is asked once', async () => {
  const { start, ask, questions } = await setUp();
  questions.mockImplementation(() => {});
  await start(z.any());
  expect([await ask(), await ask()]).toEqual(Array(2).fill({ item: '12', quantity: '3' }));
  expect(questions).toHaveBeenCalledTimes(1);
});

test('operations and schemas are named after their routes, and no two alike', async () => {
  const replySchema = { type: 'object' };
  const routes = ['/quotes/:item', '/a-b', '/a/b', '/result'].map((path) => ({
    method: 'GET',
    path,
    target: 'q',
    replySchema,
  }));
  const { url } = await gatewayWith({ url: `memory://${unique()}`, routes });
  const { paths, components } = await (await fetch(`${url}/openapi.json`)).json();
  expect(Object.values(paths).map(({ get }) => get.operationId)).toEqual([
    'getQuotesByItem',
    'getAB',
    'getAB2',
    'getResult2',
  ]);
  expect(Object.keys(components.schemas).slice(1, 4)).toEqual(['GetQuotesByItemReply', 'GetABReply', 'GetAB2Reply']);
});

describe.each(['body', 'fields'])('input: %s, when the gateway cannot know the schema', (input) => {
  const schema = z.object({ item: z.string(), quantity: z.int(), price: z.object({ min: z.int() }).optional() });
  const multipart = new FormData();
  const fields = { item: '12', quantity: '3', 'price[min]': '1' };
  for (const entry of Object.entries(fields)) multipart.append(...entry);
  const converted = { item: '12', quantity: 3, price: { min: 1 } };

  /** Makes a request while the queue has no worker, and starts one once the request waits in the queue. */
  async function askEarly(route, path, init) {
    const { url, gateway, start } = await setUp({ method: 'POST', path: '/', input, ...route });
    await (await start()).close();
    const responding = fetch(gateway.url + path, { method: 'POST', ...init });
    await expect.poll(() => MemoryBus.at(new URL(url)).queue('q').messageCount).toBe(1);
    const got = gate();
    await start(schema, (body) => got.open(body) ?? body);
    return { response: await responding, got };
  }

  test.each([
    ['a query', `/?${new URLSearchParams(fields)}`, {}],
    ['a form', '/', { body: new URLSearchParams(fields) }],
    ['a multipart form', '/', { body: multipart }],
  ])('the worker that starts later converts %s', async (_name, path, init) => {
    expect(await (await askEarly({}, path, init)).response.json()).toEqual(converted);
  });

  test.each([{ oneWay: true }, { idempotency: true }])('that holds on a route with %j', async (route) => {
    const { got } = await askEarly(route, `/?${new URLSearchParams(fields)}`, { headers: { 'idempotency-key': 'k' } });
    expect(await got).toEqual(converted);
  });

  test('text that spells no number is refused, and so is a number as text in JSON', async () => {
    const json = { body: '{"item":"a","quantity":"3"}', headers: { 'content-type': 'application/json' } };
    for (const [path, init] of [['/?item=a&quantity=many'], ['/?other=1&quantity=3', json]]) {
      const { response } = await askEarly({}, path, init);
      expect(await response.json()).toMatchObject({ status: 400, detail: expect.stringContaining('quantity') });
    }
  });

  test.runIf(input === 'fields')('a query beside a JSON body is converted', async () => {
    const json = { body: '{"item":"12"}', headers: { 'content-type': 'application/json' } };
    expect(await (await askEarly({}, '/?quantity=3&price[min]=1', json)).response.json()).toEqual(converted);
  });

  test('the first request after a worker has gained a field is converted', async () => {
    const { start, ask } = await setUp({ input });
    const old = await start(z.looseObject({ item: z.string() }));
    await ask();
    await old.close();
    await start();
    expect(await ask()).toEqual({ item: '12', quantity: 3 });
  });
});
