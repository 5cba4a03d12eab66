import { hostname } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { z } from 'zod';
import { VERSION } from '../../../src/base/version.js';
import { Answers } from '../../../src/bridge/discovery/answers.js';
import { createBridge, createWorker, defineContract } from '../../../src/index.js';
import { encodeDescription } from '../../../src/wire/discovery.js';

let buses = 0;
function start() {
  const url = `memory://discovery-${buses++}`;
  const [bridge, worker] = [createBridge({ url }), createWorker({ url, name: 'users' })];
  onTestFinished(() => Promise.all([bridge.close({ grace: 0 }), worker.close({ grace: 0 })]));
  return { bridge, worker };
}

const converting = (input) => ({
  '~standard': { version: 1, vendor: 'test', validate: (value) => ({ value }), jsonSchema: { input } },
});
const handler = { target: 'a', concurrency: 1, running: 0, finished: 0 };
const described = { name: 'w', host: 'h', pid: 1, version: '1', handlers: [handler] };

test('a worker describes itself and its contracts', async () => {
  const { bridge, worker } = start();
  const contract = defineContract('users.get', { request: z.object({ id: z.number() }), reply: z.string() });
  await worker.handle(contract, () => 'Ada', { concurrency: 3 }).start();
  await bridge.call(contract, { id: 7 });
  const request = expect.objectContaining({ properties: { id: { type: 'number' } } });
  const reply = expect.objectContaining({ type: 'string' });
  const handlers = [{ target: 'users.get', concurrency: 3, running: 0, finished: 1, request, reply }];
  expect(await bridge.discover({ timeout: 1000 })).toEqual([
    { name: 'users', host: hostname(), pid: process.pid, version: VERSION, handlers },
  ]);
});

test('without workers the list is empty at once', async () => {
  expect(await start().bridge.discover({ timeout: 600_000 })).toEqual([]);
});

test('a schema is converted only when someone asks, and only once', async () => {
  const { bridge, worker } = start();
  const convert = vi.fn(() => ({ type: 'number' }));
  await worker.handle(defineContract('a', { request: converting(convert) }), () => 1).start();
  await bridge.call('a', 1);
  expect(convert).not.toHaveBeenCalled();
  await Promise.all([bridge.discover({ timeout: 200 }), bridge.discover({ timeout: 200 })]);
  expect(convert).toHaveBeenCalledOnce();
});

test('a schema that is unconvertible, circular, deep or huge is left out alone', async () => {
  const { bridge, worker } = start();
  const circular = {};
  circular.not = circular;
  const faults = [
    () => JSON.parse('{'),
    () => circular,
    () => ({ const: 1n }),
    () => JSON.parse(`${'{"not":'.repeat(998)}{}${'}'.repeat(998)}`),
    () => ({ description: 'x'.repeat(5_000_000) }),
  ];
  for (const [n, fault] of faults.entries())
    worker.handle(defineContract(`q${n}`, { request: converting(fault), reply: z.string() }), () => '');
  await worker.start();
  const [{ handlers }] = await bridge.discover({ timeout: 3000 });
  expect(handlers.map(({ request, reply }) => [request, reply.type])).toEqual(faults.map(() => [undefined, 'string']));
});

test('when the schemas do not all fit, the small ones and every handler stay', async () => {
  const { bridge, worker } = start();
  const request = converting(() => ({ description: 'x'.repeat(250_000) }));
  for (let n = 0; n < 20; n++) worker.handle(defineContract(`q${n}`, { request, reply: z.string() }), () => '');
  await worker.start();
  const [{ handlers }] = await bridge.discover({ timeout: 3000 });
  expect(handlers.filter((one) => one.reply)).toHaveLength(20);
  expect(handlers.filter((one) => one.request)).toHaveLength(8);
});

test('closing the bridge ends a discovery, and a bad option is named', async () => {
  const { bridge, worker } = start();
  await worker.handle('a', () => 1).start();
  await expect(bridge.discover({ timeout: -1 })).rejects.toThrow('discover: option "timeout"');
  const pending = expect(bridge.discover({ timeout: 600_000 })).rejects.toMatchObject({ code: 'CLOSED' });
  await bridge.close();
  await pending;
  await expect(bridge.discover()).rejects.toMatchObject({ code: 'CLOSED' });
});

test('malformed answers, handlers and schemas are left out', () => {
  const answers = new Answers();
  const handlers = [
    null,
    { ...handler, target: 7 },
    { ...handler, running: -1 },
    { ...handler, request: 'x', more: 1 },
  ];
  answers.add({ body: Buffer.from('{') });
  for (const change of [{ pid: '1' }, { name: 'x'.repeat(256) }, { more: 'x'.repeat(5_000_000) }, { handlers }])
    answers.add(encodeDescription({ ...described, ...change }));
  expect(answers.sorted()).toEqual([described]);
});

test('only so many answers are kept', () => {
  const answers = new Answers();
  const answer = encodeDescription(described);
  expect(Array.from({ length: 10_001 }, () => answers.add(answer)).indexOf(false)).toBe(10_000);
});
