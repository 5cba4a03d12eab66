import { randomUUID } from 'node:crypto';
import { Validator } from '@seriousme/openapi-schema-validator';
import express from 'express';
import { defineContract } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import * as v from 'valibot';
import { describe, expect, test } from 'vitest';
import { z } from 'zod';
import { JobContext } from '../../../src/worker/context.js';
import { bridgeOn, gate, never, pair, serve, unique } from '../../support/fixtures.js';
import { gatewayHost, HOSTS, send } from '../../support/http.js';

const JSON_TYPE = 'application/json';
const FORM = 'application/x-www-form-urlencoded';
const MULTIPART = 'multipart/form-data; boundary=b';
const post = (type, body, headers) => ({ method: 'POST', body, headers: { 'content-type': type, ...headers } });
const part = (name, value, more = '') =>
  `--b\r\nContent-Disposition: form-data; name="${name}"${more}\r\n\r\n${value}\r\n`;
const multipart = (...parts) => post(MULTIPART, `${parts.join('')}--b--\r\n`);
const answer = async (url, options) => JSON.parse((await send(url, options)).body);
const echo = (body) => body;
const fields = { input: 'fields' };
const integer = { type: 'integer' };

/** A gateway whose worker answers with the message's own bytes. */
function rawGateway(options) {
  return gatewayHost((_body, ctx) => JobContext.jobOf(ctx).request.body, options);
}

async function contractRoute(request, options) {
  const { bridge, queue } = await pair(`memory://${unique()}`, echo);
  const contract = defineContract(queue, { request, reply: z.any() });
  return serve(express().all('/users/:id', rpc(bridge, contract, options)));
}

describe.each(HOSTS)('on %s', (_name, host) => {
  test('the path wins over the body, and the body over the query', async () => {
    const { url, warnings } = await host(echo, fields);
    for (const request of [
      post(JSON_TYPE, '{"id":8,"a":"body","tag":["x","y"]}'),
      post(FORM, 'id=8&a=body&tag=x&tag=y'),
      multipart(part('id', 8), part('a', 'body'), part('tag', 'x'), part('tag', 'y')),
      { ...post(JSON_TYPE, '{"id":8,"a":"body","tag":["x","y"]}'), method: 'DELETE' },
    ]) {
      const message = await answer(`${url}/users/7?id=9&a=query&b=query`, request);
      expect(message).toEqual({ id: '7', a: 'body', b: 'query', tag: ['x', 'y'] });
    }
    expect(warnings()).toEqual([]);
  });

  test('a body without fields is a 415 that names the cause', async () => {
    const { url } = await host(echo, fields);
    for (const [request, cause] of [
      [post('text/plain', 'hello'), 'text/plain'],
      [post(JSON_TYPE, '[1]'), 'a list'],
      [post(FORM, '{"a":1}'), 'send application/json'],
      [multipart(part('photo', 'x', '; filename="a.png"')), '"photo" is a file'],
    ]) {
      const problem = await answer(`${url}/users/7`, request);
      expect(problem).toMatchObject({ status: 415, detail: expect.stringContaining(cause) });
    }
    expect((await send(`${url}/users/7`, post(MULTIPART, 'broken'))).status).toBe(400);
  });

  test("input 'body' does not warn, and a handler can read an upload", async () => {
    const read = async (body, { contentType }) =>
      (await new Response(body, { headers: { 'content-type': contentType } }).formData()).get('photo').text();
    const { url, warnings } = await host(read, { input: 'body' });
    const upload = multipart(part('id', 8), part('photo', 'pixels', '; filename="a.png"'));
    expect((await send(`${url}/users/7`, upload)).body).toBe('pixels');
    expect(warnings()).toEqual([]);
  });

  test('a key is tied to the request, and not to the boundary of its form', async () => {
    const { url } = await host(() => randomUUID(), { ...fields, idempotency: true });
    const keyed = (boundary, value, query = '') => {
      const body = multipart(part('a', value)).body.replaceAll('--b', `--${boundary}`);
      const type = `multipart/form-data; boundary=${boundary}`;
      return send(`${url}/users/7${query}`, post(type, body, { 'idempotency-key': 'k' }));
    };
    const first = await keyed('XX', 1);
    expect((await keyed('YY', 1)).body).toBe(first.body);
    expect([(await keyed('XX', 2)).status, (await keyed('XX', 1, '?b=1')).status]).toEqual([422, 422]);
  });

  test('a one-way route answers 202 while the handler is still running', async () => {
    const got = gate();
    const handler = (body, ctx) => never(got.open([body, ctx.http.path, ctx.remaining()]));
    const { url } = await host(handler, { ...fields, oneWay: true });
    const response = await send(`${url}/users/7`, post(FORM, 'a=1', { accept: 'text/event-stream' }));
    expect([response.status, response.body, response.headers.vary]).toEqual([202, '', undefined]);
    expect(await got).toEqual([{ a: '1', id: '7' }, '/users/7', Infinity]);
  });
});

test('a one-way message that nothing is routed to is a 503', async () => {
  const { url } = await gatewayHost(echo, { oneWay: true, target: 'nowhere' });
  expect(await answer(`${url}/users/7`)).toMatchObject({ status: 503, code: 'NO_ROUTE', delivered: 'no' });
});

test('options that contradict each other are refused', async () => {
  const bridge = bridgeOn(`memory://${unique()}`);
  const clashes = { async: true, idempotency: true, respond: echo, fallback: null, persistent: false };
  for (const [name, value] of Object.entries(clashes)) {
    expect(() => rpc(bridge, 'q', { oneWay: true, [name]: value })).toThrow(new RegExp(`"${name}".*oneWay`));
  }
  expect(() => rpc(bridge, 'q', { ...fields, request: echo })).toThrow(/"input".*"request"/);
  await expect(gatewayHost(echo, { oneWay: true, async: true })).rejects.toThrow(/async.*needs a reply/);
});

describe("a route's schema", () => {
  const schema = {
    type: 'object',
    required: ['id'],
    allOf: [{ properties: { limit: { ...integer, default: 20 } } }],
    properties: {
      id: { $ref: '#/$defs/id' },
      on: { type: 'boolean' },
      ids: { type: 'array', items: { $ref: '#/$defs/id' } },
      age: { ...integer, nullable: true },
      size: { anyOf: [{ const: 'all' }, integer] },
      code: { type: ['string', 'integer'] },
      lines: { type: 'array', items: { properties: { count: { default: 1 } } } },
    },
    $defs: { id: integer },
  };

  test.each([fields, {}])('converts text, with %o', async (options) => {
    const { url } = await gatewayHost(echo, { schema, ...options });
    const text = 'limit=5&on=false&ids=3&age=&size=4&code=007';
    const message = { id: 7, limit: 5, on: false, ids: [3], age: null, size: 4, code: '007' };
    expect(await answer(`${url}/users/7?${text}`)).toEqual(message);
    expect(await answer(`${url}/users/7`, post(FORM, `id=7&${text}`))).toEqual(message);
    expect((await answer(`${url}/users/7?size=all`)).limit).toBe(options.input && 20);
    for (const bad of ['0x10', '1.5', '%205', '1e999', '1&limit=2', ...(options.input ? [] : [''])]) {
      expect((await answer(`${url}/users/7?limit=${bad}`)).detail).toMatch(/the query breaks its schema \(limit/);
    }
    expect((await answer(`${url}/users/x`)).detail).toMatch(/the path breaks/);
    const { detail } = await answer(`${url}/users/7`, post(JSON_TYPE, '{"id":7,"limit":"5"}'));
    expect(detail).toMatch(/the body breaks its schema \(limit/);
  });

  test('takes a blank value for absent, unless it allows a string or null', async () => {
    const { url } = await gatewayHost(echo, { schema, ...fields });
    const text = 'limit=&on=&ids=&code=&age=';
    const message = { id: 7, limit: 20, code: '', age: null };
    expect(await answer(`${url}/users/7?${text}`)).toEqual(message);
    expect(await answer(`${url}/users/7`, post(FORM, text))).toEqual(message);
    expect((await answer(`${url}/users/7?limit=3`, post(FORM, text))).limit).toBe(3);
    expect((await answer(`${url}/users/7`, post(JSON_TYPE, '{"limit":""}'))).status).toBe(400);
  });

  test('fills its arrays from names with brackets', async () => {
    const { url } = await gatewayHost(echo, { schema, ...fields });
    expect(await answer(`${url}/users/7?ids[]=1&x[]=a`)).toEqual({ id: 7, limit: 20, ids: [1], 'x[]': 'a' });
    expect((await answer(`${url}/users/7?ids=9`, post(FORM, 'ids[]=1&ids[]=2'))).ids).toEqual([1, 2]);
  });

  test('keeps every digit, fills in nested defaults, and takes __proto__ for a name', async () => {
    const { url } = await rawGateway({ schema, ...fields });
    const body = '{"__proto__":{"a":1.0},"lines":[{"n":12345678901234567890123,"s":"\\"1.0"}]}';
    expect((await send(`${url}/users/9007199254740993`, post(JSON_TYPE, body))).body).toBe(
      '{"__proto__":{"a":1.0},"lines":[{"n":12345678901234567890123,"s":"\\"1.0","count":1}],"id":9007199254740993,"limit":20}',
    );
    expect((await send(`${url}/users/1`, post(FORM, '__proto__=x'))).body).toBe('{"__proto__":"x","id":1,"limit":20}');
  });

  test('gives OpenAPI its types', async () => {
    const { url } = await gatewayHost(echo, { schema, ...fields, oneWay: true });
    const validator = new Validator();
    expect(await validator.validate(await answer(`${url}/openapi.json`))).toEqual({ valid: true });
    const { get, post } = validator.resolveRefs().paths['/users/{id}'];
    const types = Object.fromEntries(get.parameters.map((each) => [each.name, each.schema.type]));
    expect(types).toMatchObject({ id: 'integer', limit: 'integer', on: 'boolean', ids: 'array' });
    expect(post.requestBody.content[FORM].schema.properties).not.toHaveProperty('id');
    expect(Object.keys(post.responses)).toEqual(['202', '400', '413', '415', '503', '504']);
  });
});

describe('a contract', () => {
  test.each([fields, {}])('converts text by the branch that fits, with %o', async (options) => {
    const branch = (kind, value) =>
      z.object({ id: z.union([z.uuid(), z.int()]), kind: z.literal(kind), value, at: z.date().optional() });
    const request = z.discriminatedUnion('kind', [branch(1, z.number()), branch(2, z.string())]);
    const url = await contractRoute(request, options);
    expect(await answer(`${url}/users/7?kind=1&value=5`)).toEqual({ id: 7, kind: 1, value: 5 });
    expect(await answer(`${url}/users/7`, post(FORM, 'id=7&kind=2&value=5'))).toEqual({ id: 7, kind: 2, value: '5' });
    expect((await answer(`${url}/users/x?kind=1&value=x`)).detail).toMatch(/the path breaks.*the query breaks/);
  });

  test('leaves a request that passes as it is', async () => {
    const url = await contractRoute(z.object({ id: z.coerce.number(), limit: z.number().default(1) }));
    expect(await answer(`${url}/users/7`)).toEqual({ id: '7' });
  });

  test('computes its defaults for each request', async () => {
    const url = await contractRoute(z.object({ key: z.string().default(randomUUID), n: z.int().default(1) }), fields);
    const [first, second] = [await answer(`${url}/users/7`), await answer(`${url}/users/7`)];
    expect(first).toEqual({ id: '7', key: expect.any(String), n: 1 });
    expect(second.key).not.toBe(first.key);
  });

  test('whose validator has no JSON Schema gets text', async () => {
    const url = await contractRoute(v.object({ id: v.string(), n: v.optional(v.number()) }), fields);
    expect(await answer(`${url}/users/7`)).toEqual({ id: '7' });
    expect((await answer(`${url}/users/7?n=1`)).detail).toMatch(/the query breaks/);
  });

  test('whose validator hangs fails by the deadline', async () => {
    const url = await contractRoute(z.object({ id: z.coerce.number() }).refine(never), { timeout: 20 });
    expect(await answer(`${url}/users/7`)).toMatchObject({ status: 503, delivered: 'no' });
  });
});

test("a form's percent-escapes must be valid in its charset", async () => {
  const { url } = await gatewayHost(echo, fields);
  const ask = (body, charset) => answer(`${url}/users/7`, post(charset ? `${FORM}; charset=${charset}` : FORM, body));
  for (const body of ['b=caf%E9', 'caf%E9=b', 'b=%FF%FEa%00']) {
    expect(await ask(body)).toMatchObject({ status: 400, detail: expect.stringContaining('not valid UTF-8') });
  }
  expect((await ask('b=caf%E9+x', 'iso-8859-1')).b).toBe('café x');
  expect((await ask('b=%83A', 'shift_jis')).b).toBe('ア');
  expect(await ask('a=100%&b=%C3%A9+é%2B%EF%BF%BD')).toEqual({ id: '7', a: '100%', b: 'é é+\uFFFD' });
});
