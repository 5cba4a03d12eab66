import { expect, test } from 'vitest';
import { partsOf, withPlainReferences } from '../../../src/wire/subschemas.js';

const integer = { type: 'integer' };

test.each([
  ['a slash that is percent-encoded', '#/$defs/a%2Fb', {}],
  ['a slash that is escaped', '#/$defs/a~1b', {}],
  ["the root's definitions, from under a nested $id", '#/$defs/a~1b', { $id: 'inner' }],
])('a reference is followed to %s', (_name, $ref, more) => {
  const n = { $ref };
  const root = { $defs: { 'a/b': integer }, properties: { inner: { ...more, properties: { n } } } };
  const plain = withPlainReferences(root);
  expect(partsOf(plain).get(plain.properties.inner.properties.n.$ref)).toEqual(integer);
});

test.each([
  ['#/$defs/common/id', { $defs: { common: { id: integer } } }],
  ['#/components/schemas/Id', { components: { schemas: { Id: integer } } }],
])('a reference is followed to %s', ($ref, definitions) => {
  const plain = withPlainReferences({ ...definitions, items: { $ref } });
  expect(partsOf(plain).get(plain.items.$ref)).toEqual(integer);
});
