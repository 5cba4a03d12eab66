import type { JsonSchema } from '../../wire/json-schema.js';
import {
  filterKeywords,
  mapSchemas,
  withKnownKeywords,
  withoutReferencesInData,
  withPlainReferences,
} from '../../wire/subschemas.js';

/** AsyncAPI's schema dialect extends JSON Schema draft 7, and does not have these keywords. */
const LEFT_OUT = new Set(
  `contentSchema dependencies dependentRequired dependentSchemas example maxContains minContains prefixItems
  unevaluatedItems unevaluatedProperties`.split(/\s+/),
);
/** Draft 7 allows none of these to be an empty list. */
const LISTS = new Set(['allOf', 'anyOf', 'items', 'oneOf']);

/** Copies a worker's schema, keeping only the references that point inside the schema itself. */
export const toSelfContained = (source: JsonSchema): JsonSchema => withoutReferencesInData(withPlainReferences(source));

/** Converts a schema to draft 7. Keywords of later drafts are translated or dropped. */
export function toDraft7(root: JsonSchema): JsonSchema {
  const wrapped = new Set<JsonSchema>();
  const translated = mapSchemas(withKnownKeywords(root), (given) => {
    if (wrapped.has(given)) return given;
    const tuple = given.prefixItems ? { items: given.prefixItems, additionalItems: given.items } : {};
    const { $ref, ...schema }: JsonSchema = { ...given, ...tuple };
    if (!$ref) return schema;
    // Draft 7 ignores the keywords beside a `$ref`, so the `$ref` moves into an `allOf`.
    const reference = { $ref };
    wrapped.add(reference);
    return { ...schema, allOf: [reference, schema.allOf ?? []].flat() };
  });
  const isEmptyList = (value: unknown): boolean => Array.isArray(value) && value.length === 0;
  return filterKeywords(
    translated,
    (keyword, value) => !LEFT_OUT.has(keyword) && !(LISTS.has(keyword) && isEmptyList(value)),
  );
}
