import { Ajv2020 } from 'ajv/dist/2020.js';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compileBodySchema } from '../../../src/gateway/validation/body-schema.js';
import { compileBounded } from '../../../src/gateway/validation/bounded-ajv.js';
import { gatewayWith, postJson } from '../../support/gateway.js';

const issues = (schema, message) => compileBodySchema(schema).validate(message);
const nest = (depth, leaf, wrap) => Array.from({ length: depth }).reduce(wrap, leaf);
const self = { $ref: '#' };
const tree = { type: 'object', required: ['name'], properties: { children: { type: 'array', items: self } } };
const branch = (kind) => ({ type: 'object', properties: { child: self, kind: { const: kind } } });

test('a list that is too long is a 400, and a small body lists all its errors', async () => {
  const schema = { type: 'array', maxItems: 100, items: { required: ['a', 'b'] } };
  const { url } = await gatewayWith({ url: 'memory://', routes: [{ method: 'POST', path: '/', target: 'q', schema }] });
  const answer = async (body) => {
    const response = await postJson(url, body);
    return [response.status, (await response.json()).errors.map(({ path, message }) => `${path} ${message}`)];
  };
  expect(await answer(Array(1_300_000).fill({}))).toEqual([400, [' must NOT have more than 100 items']]);
  expect(await answer([{}, { a: 1 }])).toEqual([400, ['0.a is required', '0.b is required', '1.b is required']]);
  expect((await answer(Array(99).fill({})))[1]).toHaveLength(50);
});

test('a large body under a recursive schema gets its first error', () => {
  const children = Array.from({ length: 27_000 }, () => ({}));
  expect(issues(tree, { name: 'a', children })).toEqual([{ path: 'children.0.name', message: 'is required' }]);
});

test.each(['anyOf', 'oneOf'])('a recursive %s reads each of 1,000 levels only a few times', (keyword) => {
  let reads = 0;
  const level = (child) => ({
    get child() {
      if (++reads > 50_000) throw new Error('too many reads');
      return child;
    },
    kind: 'b',
  });
  const { validate } = compileBodySchema({ [keyword]: [branch('a'), branch('b')] });
  expect(validate(nest(999, { kind: 'b' }, level))).toEqual([]);
  expect(validate(nest(999, { kind: 'c' }, level))).toHaveLength(50);
});

test('a recursive schema checks 1,000 levels, and refuses what overflows the stack', () => {
  const { validate } = compileBodySchema({ type: 'array', uniqueItems: true, items: self });
  expect(validate(nest(998, [[]], (inner) => [inner, []]))).toEqual([]);
  expect(validate(nest(1000, 1, (inner) => [inner]))).toMatchObject([{ message: 'must be array' }]);
  expect(validate(nest(100_000, [], (inner) => [inner]))).toEqual([
    { path: '', message: 'is too deeply nested or too long to be checked against the schema' },
  ]);
});

test('uniqueItems reads each item once, and compares by value', () => {
  let reads = 0;
  const items = Array.from({ length: 2000 }, (_, id) => ({
    get id() {
      reads++;
      return id;
    },
  }));
  const { validate } = compileBodySchema({ uniqueItems: true });
  expect([validate(items), reads]).toEqual([[], 2000]);
  expect(validate([1, '1', '=1', [1], { 1: 1 }, null, 'null', [], {}, { valueOf: 1 }, { valueOf: 2 }])).toEqual([]);
  const long = 'x'.repeat(100);
  expect(validate([0, { a: [long], b: 2 }, { a: [`${long}y`], b: 2 }, { b: 2, a: [long] }])).toEqual([
    { path: '', message: 'must NOT have duplicate items (items ## 1 and 3 are identical)' },
  ]);
});

test('very many unknown keys get one error, and a huge name is shortened', () => {
  const many = Object.fromEntries(Array.from({ length: 50_000 }, (_, n) => [`k${n}`, 0]));
  expect(issues({ additionalProperties: false }, many)).toEqual([{ path: 'k0', message: 'is not allowed' }]);
  const name = '/'.repeat(1_000_000);
  const short = `${'/'.repeat(128)}…`;
  expect(issues({ additionalProperties: false }, { [name]: 1 })).toEqual([{ path: short, message: 'is not allowed' }]);
  const lists = { type: 'object', additionalProperties: { items: self } };
  expect(issues(lists, { [name]: [...Array(10_000).fill({}), 1] })).toEqual([
    { path: `${short}.10000`, message: 'must be object' },
  ]);
});

test('neither a property named valueOf nor an $async schema makes a check throw', () => {
  expect(issues({ enum: [{ a: 1 }] }, { valueOf: 1 })).toHaveLength(1);
  expect(() => compileBodySchema({ $async: true, type: 'object' })).toThrow('without $async');
});

test('text in a schema is never taken for code', () => {
  const text = '"vErrors.push(err0); return function validate1( a.replace(/~/g';
  expect([issues({ const: text }, text), issues({ const: text }, '').length]).toEqual([[], 1]);
});

test.each([true, false])('the bounds change neither the verdict nor the first errors (allErrors: %s)', (allErrors) => {
  const leaf = fc.constantFrom({ type: 'object' }, { type: 'array' }, { type: 'integer' }, { required: ['a'] }, {});
  const { schema } = fc.letrec((tie) => {
    const inner = fc.oneof(fc.constant(self), tie('schema'));
    const pair = fc.tuple(tie('schema'), tie('schema'));
    const shapes = [
      ...['anyOf', 'oneOf', 'allOf'].map((keyword) => ({ [keyword]: pair })),
      ...['items', 'contains', 'additionalProperties'].map((keyword) => ({ [keyword]: inner })),
      { not: tie('schema') },
      { properties: fc.record({ a: inner }), anyOf: pair, unevaluatedProperties: inner },
    ];
    return { schema: fc.oneof({ maxDepth: 3 }, leaf, ...shapes.map((shape) => fc.record(shape))) };
  });
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      fc.constantFrom(1, 'x'),
      fc.array(tie('value'), { maxLength: 20, size: 'max' }),
      fc.dictionary(fc.constantFrom('a', 'b', 'c/'), tie('value'), { noNullPrototype: true }),
    ),
  }));
  const create = (options) => new Ajv2020({ allErrors, strict: false, meta: false, validateSchema: false, ...options });
  fc.assert(
    fc.property(schema, fc.array(value, { minLength: 5 }), (source, messages) => {
      const [plain, bounded] = [create().compile(source), compileBounded(source, create)];
      for (const message of messages) expect(bounded(message)).toEqual(plain(message) ? [] : plain.errors.slice(0, 50));
    }),
    { seed: 1, numRuns: 200 },
  );
});
