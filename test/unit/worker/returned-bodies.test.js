import { once } from 'node:events';
import { createReadStream, readFileSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { defineContract, reply } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { collect, failure, next, pair, recordingLogger, serve, unique } from '../../support/fixtures.js';

const url = `memory://${unique()}`;
const license = readFileSync('LICENSE');
const file = (options) => createReadStream('LICENSE', { highWaterMark: 100, ...options });
const form = () => {
  const data = new FormData();
  data.set('item', 'tea');
  return data;
};

async function fetchFrom(handler) {
  const { bridge, queue } = await pair(url, handler);
  return fetch(await serve(express().use(rpc(bridge, queue))));
}

test.each([
  ['a file stream', () => file(), 'application/octet-stream', license],
  ['a text stream', () => file({ encoding: 'utf8' }), 'text/plain', license],
  ['a stream with a type', () => reply(file(), { contentType: 'text/markdown' }), 'text/markdown', license],
  ['a web stream', () => Readable.toWeb(file()), 'application/octet-stream', license],
  ['lines with a type', () => reply(Readable.from(['a\n', 'b\n']), { contentType: 'text/csv' }), 'text/csv', 'a\nb\n'],
  ['objects', () => reply(Readable.from([{ a: 1 }, 'b']), { status: 201 }), 'application/json', '[{"a":1},"b"]'],
  [
    'JSON in pieces',
    () => reply(Readable.from(['{"a":', '1}']), { contentType: 'application/json' }),
    'application/json',
    '{"a":1}',
  ],
  ['a Blob', () => new Blob(['a,b'], { type: 'text/csv' }), 'text/csv', 'a,b'],
  ['a Response', () => Response.json({ a: 1 }), 'application/json', '{"a":1}'],
  ['URLSearchParams', () => new URLSearchParams({ a: 'b c' }), 'application/x-www-form-urlencoded', 'a=b+c'],
])('a handler that returns %s sends its content with its type', async (_name, handler, type, content) => {
  const response = await fetchFrom(handler);
  expect([response.headers.get('content-type').split(';')[0], await response.text()]).toEqual([type, String(content)]);
});

test('a handler may return a FormData, an empty stream or a Response that failed', async () => {
  expect((await (await fetchFrom(form)).formData()).get('item')).toBe('tea');
  expect(await (await fetchFrom(() => new PassThrough().end())).text()).toBe('');
  expect((await fetchFrom(() => new Response('no', { status: 404 }))).status).toBe(404);
});

test('stream() gets the chunks of a file', async () => {
  const { bridge, queue } = await pair(url, () => reply(file()));
  expect(Buffer.concat(await collect(bridge.stream(queue)))).toEqual(license);
});

test('a Response keeps its headers', async () => {
  const response = await fetchFrom(() => new Response('', { status: 429, headers: { 'retry-after': '30' } }));
  expect([response.status, response.headers.get('retry-after')]).toEqual([429, '30']);
});

test('a page that can also be iterated stays data inside a reply', async () => {
  const page = { data: [1], metadata: {}, async *[Symbol.asyncIterator]() {} };
  expect(await (await fetchFrom(() => reply(page, { status: 201 }))).json()).toEqual({ data: [1], metadata: {} });
  expect(await (await fetchFrom(() => ({ page }))).json()).toEqual({ page: { data: [1], metadata: {} } });
});

test.each([(stream) => stream, (stream) => ({ stream })])('a missing file fails only its call', async (wrap) => {
  const { bridge, worker, queue } = await pair(url, () => wrap(createReadStream('no such file')));
  worker.use((_body, _ctx, next) => next().finally(() => sleep(20)));
  expect((await failure(bridge.call(queue))).status).toBe(500);
});

test.each([
  ['999', async () => fetch(await serve((_req, res) => res.writeHead(999).end()))],
  ['0', () => Response.error()],
])('a one-way message whose Response has the status %s is parked, and the worker goes on', async (_status, respond) => {
  const { bridge, worker, queue } = await pair(url, (body) => body ?? respond());
  await Promise.all([next(worker, 'parked'), bridge.send(queue)]);
  expect(await bridge.call(queue, 'alive')).toBe('alive');
});

test('a stream under a contract is destroyed at the deadline, even if nothing has read it', async () => {
  const { bridge, worker } = await pair(url, () => {});
  const contract = defineContract(unique(), { request: z.any(), reply: z.any() });
  const stream = new PassThrough();
  worker.use((_body, ctx, next) => next().then(() => once(ctx.signal, 'abort')));
  await worker.handle(contract, () => stream).start();
  await failure(bridge.call(contract, 1, { timeout: 500 }));
  await expect.poll(() => stream.destroyed).toBe(true);
});

test.each([(stream) => stream, (stream) => Readable.toWeb(stream), (stream) => new Response(Readable.toWeb(stream))])(
  'a stalled stream is destroyed at the deadline',
  async (wrap) => {
    const stalled = new PassThrough();
    const { bridge, worker, queue } = await pair(url, () => wrap(stalled));
    expect((await failure(bridge.call(queue, 1, { timeout: 200 }))).code).toBe('TIMEOUT');
    await expect.poll(() => [stalled.destroyed, worker.stats().active]).toEqual([true, 0]);
  },
);

test.each([
  [() => Readable.from([Buffer.from('a'), { b: 1 }]), /mix bytes/],
  [() => ({ tags: new Set(['a']) }), /holds a Set/],
  [() => ({ files: [new Blob(['a'])] }), /holds a Blob/],
  [() => ({ content: new PassThrough() }), /holds a stream/],
])('a reply that would lose its content fails, and the log says why', async (handler, cause) => {
  const logger = recordingLogger();
  const { bridge, queue } = await pair(url, handler, { worker: { logger } });
  expect([(await failure(bridge.call(queue))).status, logger.lines[0].message]).toEqual([
    500,
    expect.stringMatching(cause),
  ]);
});

test.each([
  ['FormData', form],
  ['Blob', () => new Blob(['a'])],
  ['File', () => ({ avatar: new File(['a'], 'a.txt') })],
  ['stream', () => Readable.from(['a'])],
  ['Response', () => new Response('a')],
])('a call refuses a %s', async (kind, body) => {
  const { bridge, queue } = await pair(url, () => 1);
  const message = expect.stringContaining(`a ${kind}; read it into a Buffer`);
  expect(await failure(bridge.call(queue, body()))).toMatchObject({
    code: 'INVALID_REQUEST',
    delivered: 'no',
    message,
  });
});

test.each([
  ['text/csv', 'a,b', z.string(), 'a,b'],
  ['text/csv', 'a,b', z.string().toUpperCase(), 'A,B'],
  ['image/png', 'png', z.instanceof(Buffer), 'png'],
  ['application/json', '"text"', z.string(), '"text"'],
  ['application/hal+json', '{"a":1,"secret":2}', z.object({ a: z.number() }), '{"a":1}'],
  ['application/json', '{"id":12345678901234567891}', z.object({ id: z.number() }), '{"id":12345678901234567891}'],
])("a route's contract keeps the type %s of the reply %s", async (contentType, body, schema, expected) => {
  const { bridge, queue } = await pair(url, () => reply(Buffer.from(body), { contentType }));
  const contract = defineContract(queue, { request: z.any(), reply: schema });
  const response = await fetch(await serve(express().use(rpc(bridge, contract))));
  expect([response.headers.get('content-type').split(';')[0], await response.text()]).toEqual([contentType, expected]);
});
