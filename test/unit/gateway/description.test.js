import { hostname } from 'node:os';
import { Validator } from '@seriousme/openapi-schema-validator';
import { defineContract } from 'stashbridge';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { liveSchemas } from '../../../src/gateway/description/route-schemas.js';
import { bridgeOn, never, unique, workerOn } from '../../support/fixtures.js';
import { gatewayWith } from '../../support/gateway.js';
import { freePort } from '../../support/processes.js';

const post = (path, target, more) => ({ method: 'POST', path, target, ...more });
const requestOf = (item) => item.post.requestBody.content['application/json']?.schema;
const replyOf = (item) => item.post.responses[200].content['application/json']?.schema;

/** A validator that accepts anything, and describes itself with `schema`. */
const describedAs = (schema) => ({
  '~standard': { version: 1, vendor: 'test', validate: (value) => ({ value }), jsonSchema: { input: () => schema } },
});

async function documentOf(config, contracts) {
  const url = `memory://${unique()}`;
  if (contracts) {
    const worker = workerOn(url);
    for (const [queue, schemas] of Object.entries(contracts)) worker.handle(defineContract(queue, schemas), never);
    await worker.start();
  }
  const gateway = await gatewayWith({ url, ...config });
  const text = await (await fetch(`${gateway.url}/openapi.json`)).text();
  const validator = new Validator();
  expect(await validator.validate(JSON.parse(text))).toEqual({ valid: true });
  return { ...validator.resolveRefs(), text, lines: gateway.lines };
}

describe('/openapi.json', () => {
  test("has workers' schemas for configured routes that have none, and no host or queue", async () => {
    const tree = z.object({ name: z.string(), children: z.array(z.lazy(() => tree)) });
    const own = { type: 'object', title: 'Own' };
    const { paths, text, info } = await documentOf(
      {
        info: { title: 'Shop', version: '2.0.0' },
        routes: [
          post('/a', 'inner.trees'),
          post('/b', { queue: 'inner.trees' }, { schema: own }),
          post('/c', 'inner.trees', { replySchema: own }),
        ],
      },
      {
        'inner.trees': { request: tree, reply: z.object({ tree }) },
        'inner.other': { request: z.object({ unlisted: z.int() }) },
      },
    );
    expect(info).toEqual({ title: 'Shop', version: '2.0.0' });
    expect(requestOf(paths['/a']).properties.children.items.required).toEqual(['name', 'children']);
    expect(replyOf(paths['/a']).properties.tree.properties.children.items.required).toEqual(['name', 'children']);
    expect([requestOf(paths['/b']), replyOf(paths['/c'])]).toEqual([own, own]);
    expect([replyOf(paths['/b']).required, requestOf(paths['/c']).required]).toEqual([['tree'], ['name', 'children']]);
    for (const hidden of ['inner.', 'unlisted', `"${hostname()}"`]) expect(text).not.toContain(hidden);
  });

  test("translates a draft-07 schema, a worker's or a route's own, to OpenAPI's draft", async () => {
    const [text, number] = [{ type: 'string' }, { type: 'number' }];
    const draft07 = {
      $schema: 'http://json-schema.org/draft-07/schema#',
      type: 'object',
      properties: {
        pair: { type: 'array', items: [text, number], additionalItems: false },
        second: { $ref: '#/properties/pair/items/1' },
        list: { type: 'array', items: text },
      },
      dependencies: { pair: ['list'], list: { required: ['second'] } },
    };
    const pair = { type: 'array', prefixItems: [text, number], items: false };
    const translated = {
      type: 'object',
      properties: { pair, second: number, list: { type: 'array', items: text } },
      dependentRequired: { pair: ['list'] },
      dependentSchemas: { list: { required: ['second'] } },
    };
    const routes = [post('/a', 'q'), post('/b', 'q', { schema: draft07 }), { method: 'GET', path: '/c', target: 'q' }];
    const { paths } = await documentOf(
      { routes },
      { q: { request: describedAs(draft07), reply: describedAs(draft07) } },
    );
    expect([requestOf(paths['/a']), replyOf(paths['/a']), requestOf(paths['/b'])]).toEqual(Array(3).fill(translated));
    expect(paths['/c'].get.parameters[0].schema).toEqual(pair);
  });

  test("lists the reply under the route's replyStatus", async () => {
    const replySchema = { type: 'object' };
    const routes = [
      post('/a', 'q', { replyStatus: 201, replySchema, idempotency: true, async: true }),
      post('/b', 'q', { replyStatus: 204 }),
    ];
    const { paths } = await documentOf({ routes });
    const successes = ({ responses }) => Object.keys(responses).filter((status) => status.startsWith('2'));
    expect([paths['/a'].post, paths['/b'].post].map(successes)).toEqual([['201', '202'], ['204']]);
    expect(successes(paths['/results/{id}'].get)).toContain('201');
    expect(paths['/a'].post.responses[201]).toMatchObject({
      content: { 'application/json': { schema: replySchema } },
      headers: { 'Idempotent-Replayed': {} },
    });
    expect(paths['/b'].post.responses[204].content).toBeUndefined();
    for (const route of [{ replyStatus: 404 }, { replyStatus: 201, oneWay: true }, { replyStatus: 202, async: true }])
      await expect(gatewayWith({ routes: [post('/', 'q', route)], url: 'memory://none' })).rejects.toThrow(
        'replyStatus',
      );
  });

  test('lists the reply of a contract that streams as a list', async () => {
    const contracts = { q: { request: z.any(), reply: z.int(), streams: true } };
    expect(replyOf((await documentOf({ routes: [post('/a', 'q')] }, contracts)).paths['/a']).type).toBe('array');
  });

  test('finds the worker behind an exchange by its binding', async () => {
    const url = `memory://${unique()}`;
    const contract = defineContract(
      { exchange: 'shop', routingKey: 'orders.*.#' },
      { request: z.object({ n: z.int() }) },
    );
    await workerOn(url).handle(contract, never, { queue: 'q' }).start();
    const keys = ['orders.new', 'orders.new.a.b', 'orders', 'users.new'];
    const routes = keys.map((routingKey) => post(`/${routingKey}`, { exchange: 'shop', routingKey }));
    const { paths } = await documentOf({ url, routes });
    expect(Object.values(paths).map((item) => requestOf(item)?.required)).toEqual([['n'], ['n'], undefined, undefined]);
  });

  test('keeps references by id, anchor and escaped name, and drops those that lead nowhere', async () => {
    const refs = ['#n', 'urn:shop:order#/$defs/a~1b%20c', 'urn:shop:inner', '#/none', 'other.json', '#/$defs/loop'];
    const request = describedAs({
      $id: 'urn:shop:order',
      prefixItems: refs.map(($ref) => ({ $ref })),
      $defs: {
        'a/b c': { $anchor: 'n', type: 'integer' },
        inner: { $id: 'urn:shop:inner', items: { $ref: '#/$defs/x' }, $defs: { x: { type: 'null' } } },
        loop: { $ref: '#/$defs/loop' },
      },
    });
    const { paths } = await documentOf({ routes: [post('/a', 'q'), post('/b', 'q')] }, { q: { request } });
    const integer = { type: 'integer' };
    const inner = expect.objectContaining({ items: { type: 'null' } });
    expect(requestOf(paths['/b']).prefixItems).toEqual([integer, integer, inner, {}, {}, {}]);
  });

  test('leaves out a malformed schema, says so in the log, and keeps the others', async () => {
    const deep = Array.from({ length: 150 }).reduce((items) => ({ items }), {});
    const malformed = [{ type: 7 }, { properties: [null] }, { required: 'a' }, { $ref: {} }, deep];
    const reply = z.object({ ok: z.boolean() });
    const { paths, lines } = await documentOf(
      { routes: malformed.map((_, index) => post(`/${index}`, `q${index}`)) },
      Object.fromEntries(malformed.map((schema, index) => [`q${index}`, { request: describedAs(schema), reply }])),
    );
    const described = Object.values(paths).map((item) => [requestOf(item), replyOf(item).required]);
    expect(described).toEqual(malformed.map(() => [undefined, ['ok']]));
    expect(lines.filter(({ msg }) => msg.includes('is left out'))).toHaveLength(malformed.length);
  });

  test('answers while the broker is down', async () => {
    const routes = [post('/a', 'q', { replySchema: { type: 'object' } })];
    const { paths } = await documentOf({ url: `amqp://127.0.0.1:${await freePort()}`, routes });
    expect(replyOf(paths['/a'])).toEqual({ type: 'object' });
  });

  test('lists scopes, 403 and 429 where they apply', async () => {
    const limited = post('/a', 'q', { scopes: ['orders:write'], rateLimit: { limit: 5, interval: '1s' } });
    const { paths } = await documentOf({ auth: { secret: 's'.repeat(32) }, routes: [limited, post('/b', 'q')] });
    const refusals = (path) => Object.keys(paths[path].post.responses).filter((status) => /403|429/.test(status));
    expect([refusals('/a'), refusals('/b')]).toEqual([['403', '429'], []]);
    expect(paths['/a'].post.security).toEqual([{ bearer: ['orders:write'] }]);
  });

  test('shares one discovery, repeats it when it is stale, and keeps its answers if it then hangs', async ({
    onTestFinished,
  }) => {
    const bridge = bridgeOn(`memory://${unique()}`);
    const request = { type: 'object' };
    const discover = vi.spyOn(bridge, 'discover').mockImplementation(never);
    discover.mockResolvedValueOnce([{ handlers: [{ target: 'q', request }] }]);
    vi.useFakeTimers();
    onTestFinished(() => vi.useRealTimers());
    const { current } = liveSchemas([post('/a', 'q')], bridge);
    expect([...(await Promise.all([current(), current()])), await current()]).toEqual(Array(3).fill([{ request }]));
    expect(discover).toHaveBeenCalledTimes(1);
    await vi.advanceTimersByTimeAsync(2000);
    const later = current();
    await vi.advanceTimersByTimeAsync(600);
    expect(await later).toEqual([{ request }]);
    expect(discover).toHaveBeenCalledTimes(2);
  });
});

describe('/ and /docs', () => {
  async function gateway(path, config) {
    const url = `memory://${unique()}`;
    await workerOn(url)
      .handle('q', () => 'worker')
      .start();
    return gatewayWith({ url, routes: [{ method: 'GET', path, target: 'q' }], ...config });
  }

  test.each([
    ['/other', {}, ['./docs', 'page']],
    ['/docs/:id', {}, ['./docs', 'page']],
    ['/other', { docs: false }, [404, 404]],
    ['/', {}, ['worker', 'page']],
    ['/Docs/', {}, [404, 'worker']],
    ['/:name', {}, [404, 'worker']],
    ['/*rest', {}, [404, 'worker']],
  ])('beside a route at %s, with %o, give %o', async (path, config, expected) => {
    const { url } = await gateway(path, config);
    async function answerAt(address) {
      const response = await fetch(url + address, { redirect: 'manual' });
      if (response.headers.get('content-security-policy')?.includes("default-src 'none'")) return 'page';
      return response.headers.get('location') ?? (response.ok ? response.text() : response.status);
    }
    expect([await answerAt('/'), await answerAt('/docs')]).toEqual(expected);
  });

  test('do not send the viewer to a browser that has it', async () => {
    const address = `${(await gateway('/other')).url}/docs?part=viewer`;
    const etag = (await fetch(address, { method: 'HEAD' })).headers.get('etag');
    expect((await fetch(address, { headers: { 'if-none-match': etag } })).status).toBe(304);
  });
});
