import { expect, test } from 'vitest';
import { toAsyncApi } from '../../../src/cli/ls/asyncapi.js';
import { Components } from '../../../src/gateway/description/components.js';
import { shapeOf } from '../../../src/http/input/shape.js';
import { withPlainReferences } from '../../../src/wire/subschemas.js';

const integer = { type: 'integer' };
const slashed = { $defs: { 'a/b': integer } };
const typesOfItems = (schema) => shapeOf(schema).shape.otherItems.parts.at(-1).types;

test.each([
  ['a slash that is percent-encoded', { $ref: '#/$defs/a%2Fb' }, slashed],
  ['a slash that is escaped', { $ref: '#/$defs/a~1b' }, slashed],
  ["the root's definitions, from under a nested $id", { $id: 'inner', $ref: '#/$defs/a~1b' }, slashed],
  ['a group of definitions', { $ref: '#/$defs/common/id' }, { $defs: { common: { id: integer } } }],
  ["OpenAPI's components", { $ref: '#/components/schemas/Id' }, { components: { schemas: { Id: integer } } }],
  ['a relative id under a URN', { $ref: 'num' }, { $id: 'urn:x:q', $defs: { a: { $id: 'num', ...integer } } }],
])('a reference is followed to %s', (_name, items, definitions) => {
  const request = { ...definitions, items };
  expect(typesOfItems(request)).toEqual(['integer']);
  expect(toAsyncApi([{ handlers: [{ target: 'q', request }] }]).components.schemas).toEqual({
    'q.request': { items: { allOf: [{ $ref: '#/components/schemas/q.request.1' }] } },
    'q.request.1': integer,
  });
});

test('a reference to a false schema allows nothing', () => {
  const schema = { $defs: { no: false }, items: { $ref: '#/$defs/no' } };
  expect(typesOfItems(schema)).toEqual([]);
  const components = new Components(() => 'Part');
  components.add('Whole', withPlainReferences(schema));
  expect(components.schemas.Part).toBe(false);
});

test('a reference into what looks like data converts text, but stays out of documents', () => {
  const schema = { $defs: { group: { default: integer } }, items: { $ref: '#/$defs/group/default' } };
  expect(typesOfItems(schema)).toEqual(['integer']);
  expect(withPlainReferences(schema).items).toEqual({});
});
