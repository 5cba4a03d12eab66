import { Readable } from 'node:stream';
import { createBridge, createWorker, defineContract } from 'stashbridge';
import * as v from 'valibot';
import { describe, expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';

const date = new Date('2026-01-02T03:04:05.678Z');
const map = new Map([['a', 1]]);
const set = new Set(['a']);
let buses = 0;

async function serve(schemas, handler) {
  const url = `memory://contracts-beyond-json-${buses++}`;
  const contract = defineContract('echo', { request: z.unknown(), ...schemas });
  const worker = createWorker({ url, logger: false }).handle(contract, handler);
  const bridge = createBridge({ url });
  onTestFinished(() => Promise.all([bridge.close(), worker.close()]));
  await worker.start();
  return {
    call: (body) => bridge.call(contract, body),
    stream: (body) => Readable.from(bridge.stream(contract, body)).toArray(),
  };
}

describe.each([
  ['z.date()', z, z.date(), date, 'z.iso.datetime()'],
  ['a nullable z.date()', z, z.date().nullable(), date, 'z.iso.datetime()'],
  ['z.date() in a union', z, z.union([z.number(), z.date()]), date, 'z.iso.datetime()'],
  ['z.instanceof(Date)', z, z.instanceof(Date), date, 'z.iso.datetime()'],
  ['v.date()', v, v.date(), date, 'date.toISOString()'],
  ['v.date() in a union', v, v.union([v.number(), v.date()]), date, 'date.toISOString()'],
  ['z.bigint()', z, z.bigint(), 7n, 'z.string()'],
  ['v.bigint()', v, v.bigint(), 7n, 'String(value)'],
  ['z.map()', z, z.map(z.string(), z.number()), map, 'z.record()'],
  ['an empty v.map()', v, v.map(v.string(), v.number()), new Map(), 'Object.fromEntries(map)'],
  ['z.set()', z, z.set(z.string()), set, 'z.array()'],
  ['an empty z.set()', z, z.set(z.string()), new Set(), '[...set]'],
])('the error for %s names the field and says what to write', (_name, { object, array }, field, value, advice) => {
  const schema = object({ rows: array(object({ at: field })) });
  const body = { rows: [{ at: value }] };

  async function expectAdvice(call) {
    const error = await call.catch((thrown) => thrown);
    expect(error.message).toContain('rows.0.at: ');
    expect(error.message).toContain(advice);
    expect(error.issues ?? error.remote.data.issues).toMatchObject([{ path: 'rows.0.at' }]);
  }

  test('in a request', async () => expectAdvice((await serve({ request: schema }, () => 1)).call(body)));
  test('in a reply', async () => expectAdvice((await serve({ reply: schema }, () => body)).call()));
  test('in an item', async () => expectAdvice((await serve({ reply: schema }, () => Readable.from([body]))).stream()));
});

test('a date within one of several objects is named too', async () => {
  const { call } = await serve({ request: z.union([z.object({ at: z.date() }), z.object({ id: z.int() })]) }, () => 1);
  await expect(call({ at: date })).rejects.toThrow('at: JSON cannot carry a Date');
});

test.each([
  [z.coerce.date(), 'soon'],
  [z.coerce.bigint(), 'many'],
  [v.literal('date'), date.toISOString()],
  [z.date().min(date), new Date(0)],
])('a value that is simply wrong gets no advice about JSON (%#)', async (request, body) => {
  const error = await (await serve({ request }, () => 1)).call(body).catch((thrown) => thrown);
  expect(error.code).toBe('INVALID_REQUEST');
  expect(error.message).not.toContain('JSON');
});

test.each([
  ['z.iso.datetime()', z.iso.datetime(), date.toISOString(), date.toISOString()],
  ['z.coerce.date()', z.coerce.date(), date, date],
  ['v.isoTimestamp()', v.pipe(v.string(), v.isoTimestamp()), date.toISOString(), date.toISOString()],
  ['z.string()', z.string(), String(2n ** 70n), '1180591620717411303424'],
  ['z.record()', z.record(z.string(), z.number()), Object.fromEntries(map), { a: 1 }],
  ['z.array()', z.array(z.string()), [...set], ['a']],
])('%s works in both directions', async (_name, schema, sent, received) => {
  const seen = [];
  const { call } = await serve({ request: schema, reply: schema }, (body) => seen.push(body) && sent);
  expect([await call(sent), ...seen]).toEqual([received, received]);
});
