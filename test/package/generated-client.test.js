import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { defineContract } from 'stashbridge';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { unique, workerOn } from '../support/fixtures.js';
import { describes, folderWith, gatewayWith } from '../support/gateway.js';
import { available, run } from '../support/processes.js';

const modules = resolve('test/clients/node_modules');
const hasTools = available(existsSync(modules), 'openapi-typescript', 'it with "npm ci --prefix test/clients"');

const MORE_CALLS = `
const order = await api.POST('/orders/{shop}', { params: { path: { shop: 7 } }, body: { lines: [{ item: 'tea' }] } });
console.log(order.data?.lines[0]?.item.length, order.data?.shop.toFixed(1));
const tree = await api.PUT('/tree', { body: { name: 'a', children: [{ name: 'b', children: [] }] } });
console.log(tree.data?.root.children[0]?.name);
const greeting = await api.GET('/greeting', { params: { query: { ids: [1], loud: true, size: { max: 2 } } }, parseAs: 'text' });
console.log(greeting.data);
console.log(JSON.stringify((await api.POST('/echo', { body: { any: 1 } })).data));
console.log((await api.GET('/count')).data?.map((item) => item.toFixed()).join());
// @ts-expect-error
const refused = await api.GET('/quotes/{item}', { params: { path: { item: 'tea' }, query: { quantity: 'x' } } });
console.log(refused.error?.status);
// @ts-expect-error
data.missing;
`;

test.skipIf(!hasTools)(
  "the manual's generated client compiles, and its calls succeed",
  { timeout: 90_000 },
  async () => {
    const url = `memory://${unique()}`;
    const line = z.object({ item: z.string(), count: z.int().default(1) }).meta({ id: 'Line' });
    const order = z.object({ shop: z.int(), lines: z.array(line) });
    const tree = z.object({ name: z.string(), children: z.array(z.lazy(() => tree)) });
    const contract = (queue, request, reply) => defineContract(queue, { request, reply });
    await workerOn(url)
      .handle(
        contract('quotes', z.object({ item: z.string(), quantity: z.int() }), z.object({ total: z.number() })),
        ({ quantity }) => ({ total: quantity * 2 }),
      )
      .handle(contract('orders', order, order), (body) => body)
      .handle(contract('tree', tree, z.object({ root: tree })), (root) => ({ root }))
      .handle(
        contract(
          'greeting',
          z.object({ ids: z.array(z.int()), loud: z.boolean(), size: z.object({ max: z.int() }) }),
          z.string(),
        ),
        () => 'Hello',
      )
      .handle(contract('count', z.object({}), z.int()), async function* () {
        yield* [1, 2];
      })
      .handle('echo', (body) => body)
      .start();
    const routes = [
      { method: 'GET', path: '/quotes/:item', target: 'quotes' },
      { method: 'POST', path: '/orders/:shop', target: 'orders', input: 'fields' },
      { method: 'GET', path: '/count', target: 'count' },
      { method: 'PUT', path: '/tree', target: 'tree' },
      { method: 'GET', path: '/greeting', target: 'greeting' },
      { method: 'POST', path: '/echo', target: 'echo', input: 'fields', async: true },
    ];
    const gateway = await gatewayWith({ url, routes });
    await describes(gateway.url, 'quantity');
    const manual = readFileSync('docs/openapi.md', 'utf8').replaceAll('http://127.0.0.1:3000', gateway.url);
    const cwd = folderWith({ 'client.mts': manual.match(/^```ts\n(.*?)^```/ms)[1] + MORE_CALLS });
    symlinkSync(modules, join(cwd, 'node_modules'));
    const node = (...args) => run(process.execPath, args, { cwd, timeout: 40_000 });

    const [tool, ...args] = manual.match(/^npx (.*)/m)[1].split(' ');
    expect(await node(join(modules, '.bin', tool), ...args)).toMatchObject({ code: 0 });
    const flags = '--strict --module nodenext --target es2022 --skipDefaultLibCheck'.split(' ');
    expect(await node(join(modules, '.bin/tsc'), ...flags, 'client.mts')).toMatchObject({ code: 0, stdout: '' });
    expect(await node('client.mjs')).toEqual({
      code: 0,
      stderr: '',
      stdout: '6\n3 7.0\nb\nHello\n{"any":1}\n1,2\n400\n',
    });
  },
);
