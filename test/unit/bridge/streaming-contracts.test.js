import { Readable } from 'node:stream';
import { createBridge, createWorker, defineContract, ReplyError, reply } from 'stashbridge';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';

const request = z.object({ count: z.number() });
const schemas = { request, reply: z.object({ row: z.number().transform(String) }), streams: true };
const rows = defineContract('rows', schemas);
let buses = 0;

async function* generate({ count }) {
  for (let row = 0; row < count; row++) yield { row };
}

async function serve(target, handler, options) {
  const url = `memory://streaming-contracts-${buses++}`;
  const worker = createWorker({ url, logger: false }).handle(target, handler, options);
  const bridge = createBridge({ url });
  onTestFinished(() => Promise.all([bridge.close(), worker.close()]));
  await worker.start();
  return bridge;
}

test.each([
  ['a queue', 'rows', generate],
  ['a Nest pattern', { queue: 'rows', pattern: 'list', dialect: 'nest' }, generate],
  ['a handler that wraps its items in reply()', 'rows', (body) => reply(generate(body), { status: 201 })],
])('with %s, call() gives a list of any length, and stream() its items', async (_name, target, handler) => {
  const contract = defineContract(target, schemas);
  const bridge = await serve(contract, handler);
  for (const expected of [[], [{ row: '0' }], [{ row: '0' }, { row: '1' }]]) {
    const body = { count: expected.length };
    expect(await bridge.call(contract, body)).toEqual(expected);
    expect(await Readable.from(bridge.stream(contract, body)).toArray()).toEqual(expected);
  }
});

test('gather() gives a list from each queue', async () => {
  const contract = defineContract({ exchange: 'amq.fanout' }, schemas);
  const bridge = await serve(contract, generate, { queue: 'rows' });
  expect(await bridge.gather(contract, { count: 1 }, { count: 1 })).toEqual([{ body: [{ row: '0' }] }]);
});

test.each([
  [undefined, []],
  [{ row: 0 }, [{ row: '0' }]],
  [[{ row: 0 }], [{ row: '0' }]],
])('call() gives a list even if a worker without the contract returns %j', async (result, expected) => {
  const bridge = await serve('rows', () => result);
  expect(await bridge.call(rows, { count: 1 })).toEqual(expected);
  expect(await bridge.call(defineContract('rows', { request, streams: true }), { count: 1 })).toHaveLength(
    expected.length,
  );
});

test("a Nest handler's only value is one item, even if that value is a list", async () => {
  const target = { queue: 'rows', pattern: 'list', dialect: 'nest' };
  const bridge = await serve(target, () => [1, 2]);
  const contract = defineContract(target, { request, reply: z.array(z.number()), streams: true });
  expect(await bridge.call(contract, { count: 1 })).toEqual([[1, 2]]);
});

test('the reply schema never describes the whole list', async () => {
  const bridge = await serve('rows', generate);
  const contract = defineContract('rows', { ...schemas, reply: z.array(schemas.reply) });
  await expect(bridge.call(contract, { count: 1 })).rejects.toMatchObject({ code: 'BAD_REPLY' });
});

test.each([[{ row: 0 }], [[{ row: 0 }]], [reply({ row: 0 })]])(
  'a handler that returns %j is refused',
  async (result) => {
    const bridge = await serve(rows, () => result);
    await expect(bridge.call(rows, { count: 1 })).rejects.toMatchObject({
      remote: { status: 502, code: 'BAD_REPLY', message: expect.stringContaining('async generator') },
    });
  },
);

test.each([new ReplyError('none', { status: 404 }), reply('none', { status: 404 })])(
  'a handler can still refuse a call',
  async (result) => {
    const bridge = await serve(rows, () => result);
    await expect(bridge.call(rows, { count: 1 })).rejects.toMatchObject({ remote: { status: 404 } });
  },
);

test('discovery knows that a plain function streams before its first call', async () => {
  const bridge = await serve(rows, (body) => generate(body));
  expect(await bridge.discover({ timeout: 100 })).toMatchObject([{ handlers: [{ streams: true }] }]);
});

test('an option "streams" that is no boolean is refused', () => {
  expect(() => defineContract('rows', { request, streams: 'yes' })).toThrow('option "streams" must be');
  expect(() => defineContract('rows', { request, streams: request })).toThrow('option "streams" must be');
});
