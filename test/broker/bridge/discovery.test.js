import { Parser } from '@asyncapi/parser';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { defineContract } from '../../../src/index.js';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  never,
  next,
  onBothTransports,
  onRabbit,
  proxyTo,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { cli } from '../../support/gateway.js';
import { until } from '../../support/processes.js';

/** Other tests' workers share the broker, and a busy machine can make one answer late. */
async function find(bridge, name, count = 1) {
  let found;
  await until(async () => {
    found = (await bridge.discover({ timeout: 500 })).filter((worker) => worker.name === name);
    return found.length >= count;
  });
  return found;
}

onBothTransports('discovery', (url) => {
  test.each([{}, { replies: 'direct' }])('lists each worker once, and is no call, with %j', async (options) => {
    const [name, queue] = [unique('w'), unique()];
    for (let n = 0; n < 2; n++) await workerOn(url, { name }).handle(queue, never).start();
    const events = [];
    const bridge = bridgeOn(url, options);
    for (const event of ['call', 'lateReply', 'breaker']) bridge.on(event, () => events.push(event));
    await bridge.ready();
    // The answers to this one come too late.
    await bridge.discover({ timeout: 1 }).catch(() => {});
    expect((await find(bridge, name, 2)).map(({ handlers }) => handlers[0].target)).toEqual([queue, queue]);
    expect(events).toEqual([]);
  });

  test('counts each pattern and batch handler, added after start, on a paused worker', async () => {
    const [name, queue, batch] = [unique('w'), unique(), unique()];
    const exchange = { exchange: unique('x'), routingKey: 'a.b' };
    const [quick, slow] = ['quick', { cmd: 'slow' }].map((pattern) => ({ queue, pattern, dialect: 'nest' }));
    const worker = workerOn(url, { name }).handle(quick, () => 1, { concurrency: 5 });
    await worker.start();
    worker
      .handle(slow, never)
      .handle(exchange, never)
      .handleBatch(batch, (bodies) => bodies, { size: 2 });
    await worker.start();
    const bridge = bridgeOn(url);
    await Promise.all([bridge.call(quick), bridge.call(batch, 1), bridge.call(batch, 2)]);
    void failure(bridge.call(slow, 1, { timeout: 60_000 }));
    await until(() => worker.stats().active === 1);
    await worker.pause();
    expect((await find(bridge, name))[0].handlers).toEqual([
      { target: quick, concurrency: 5, running: 0, finished: 1 },
      { target: slow, concurrency: 5, running: 1, finished: 0 },
      { target: exchange, concurrency: 100, running: 0, finished: 0 },
      { target: batch, concurrency: 4, running: 0, finished: 2 },
    ]);
  });
});

onRabbit('discovery and the broker', () => {
  test('the documented permissions are enough, and an account without them is told what it lacks', async () => {
    const name = unique('w');
    await workerOn(amqpUrl, { name }).handle(unique(), never).start();
    expect(await find(bridgeOn(asUser('narrow')), name)).toHaveLength(1);
    const error = await failure(bridgeOn(asUser('limited'), { replies: 'direct' }).discover({ timeout: 20_000 }));
    expect([error.code, error.message]).toEqual(['UNAVAILABLE', expect.stringContaining('"stashbridge.control"')]);
  });

  test('a lost connection is an error, and not a short list', async () => {
    await workerOn(amqpUrl).handle(unique(), never).start();
    const proxy = await proxyTo(amqpUrl);
    const bridge = bridgeOn(proxy.url);
    await bridge.ready();
    const failed = failure(bridge.discover({ timeout: 20_000 }));
    const lost = next(bridge, 'disconnect');
    proxy.cut();
    await lost;
    expect((await failed).code).toBe('UNAVAILABLE');
  });
});

onRabbit('stashbridge ls', () => {
  const ls = async (...args) => (await cli(['ls', '--url', amqpUrl, '--timeout', '2s', ...args])).stdout;

  test("prints a table and JSON, in which a worker's text stays text", async () => {
    const [id, queue] = [unique('w'), unique()];
    const name = `${id}\x1b[2J\n\x9b\u202e`;
    await workerOn(amqpUrl, { name }).handle(queue, never, { concurrency: 7 }).start();
    const [table, json] = await Promise.all([ls(), ls('--json')]);
    const row = table
      .split('\n')
      .find((line) => line.startsWith(id))
      .split(/ {2,}/);
    expect([row[0], ...row.slice(4)]).toEqual([`${id}\\x1b[2J\\x0a\\x9b\\u202e`, queue, '7', '0', '0', '-']);
    expect(json).not.toMatch(/[\x9b\u202e]/);
    expect(JSON.parse(json).find((worker) => worker.name === name).handlers[0].target).toBe(queue);
  });

  test('prints an AsyncAPI document with replies, which the official parser accepts', async () => {
    const [queue, odd, nest, exchange] = [unique(), unique('{a}?#/~ü'), unique(), unique('x')];
    const tree = z.object({
      at: z.tuple([z.number(), z.string()]),
      get children() {
        return z.array(tree);
      },
    });
    const schemas = { request: tree, reply: z.object({ tree, kind: z.string().nullable().default('a') }) };
    const dangling = z.object({ a: z.string().meta({ $ref: 'missing.json' }) }).default({ $ref: '#/nowhere' });
    await workerOn(amqpUrl)
      .handle(defineContract(queue, schemas), never)
      .handle(defineContract(odd, { request: dangling }), never)
      .handle(defineContract({ queue: nest, pattern: { cmd: 'sum' }, dialect: 'nest' }, schemas), never)
      .handle({ exchange, routingKey: 'a.#' }, never)
      .start();
    await workerOn(amqpUrl).handle(queue, never).start();

    const { document, diagnostics } = await new Parser().parse(await ls('--asyncapi'));
    expect(diagnostics.filter(({ severity }) => severity <= 1)).toEqual([]);
    const titled = (title) =>
      document
        .operations()
        .all()
        .filter((operation) => operation.json().title === title);
    for (const title of [queue, odd, `${nest}#{"cmd":"sum"}`, `${exchange}/a.#`]) expect(titled(title)).toHaveLength(1);
    const [operation] = titled(queue);
    const payloadOf = (owner) => owner.messages().all()[0].payload().json();
    expect(operation.channels().all()[0].address()).toBe(queue);
    expect(payloadOf(operation).properties.at.items).toMatchObject([{ type: 'number' }, { type: 'string' }]);
    expect(Object.keys(payloadOf(operation).properties.children.items.allOf[0].properties)).toEqual(['at', 'children']);
    expect(Object.keys(payloadOf(operation.reply()).properties)).toEqual(['tree', 'kind']);
  });
});
