import { unescape as unescapeUrl } from 'node:querystring';
import { isRecord } from '../base/options.js';
import type { JsonSchema } from './json-schema.js';
import { PARSES_TEXT } from './json-schema.js';

/** The keywords whose value is an object that maps names to subschemas. */
const NAMING = new Set('$defs definitions dependencies dependentSchemas patternProperties properties'.split(' '));
/** The keywords whose value is data, even if it looks like a schema. */
const DATA = new Set(['const', 'default', 'dependentRequired', 'enum', 'example', 'examples']);
const KEYWORDS = new Set([
  ...NAMING,
  ...DATA,
  PARSES_TEXT,
  ...`$anchor $dynamicAnchor $dynamicRef $id $ref additionalItems additionalProperties allOf anyOf contains
  contentEncoding contentMediaType contentSchema deprecated description else exclusiveMaximum exclusiveMinimum format if
  items maxContains maximum maxItems maxLength maxProperties minContains minimum minItems minLength minProperties
  multipleOf not oneOf pattern prefixItems propertyNames readOnly required then title type unevaluatedItems
  unevaluatedProperties uniqueItems writeOnly`.split(/\s+/),
]);

/** `pointer` is the schema's JSON Pointer from the root, and `base` is the base URL of the schema's references. */
type Change = (schema: JsonSchema, pointer: string, base: string) => JsonSchema;

const ROOT_URL = 'schema:/root';

const toStep = (name: string): string =>
  encodeURIComponent(name.toWellFormed().replaceAll('~', '~0').replaceAll('/', '~1')).replaceAll('%24', '$');

/** Unescapes one segment of a JSON Pointer. */
export const fromStep = (step: string): string => step.replaceAll('~1', '/').replaceAll('~0', '~');

export const ownMember = (outer: unknown, key: string | number): unknown =>
  typeof outer === 'object' && outer !== null && Object.hasOwn(outer, key) ? Reflect.get(outer, key) : undefined;

/** Returns the target of a reference that is a JSON Pointer from the root, such as `#/$defs/user`. */
export function schemaAt(root: JsonSchema, reference: string): unknown {
  const names = reference.split('/').map((step) => fromStep(unescapeUrl(step)));
  return names.slice(1).reduce<unknown>(ownMember, root);
}

function resolveUrl(reference: unknown, base: string): [url: string, fragment: string] | undefined {
  if (typeof reference !== 'string' || !URL.canParse(reference, ROOT_URL)) return undefined;
  // Only a fragment can be resolved against a URN, so any other relative reference is resolved against `ROOT_URL`.
  const { href, hash } = new URL(reference, URL.canParse(reference, base) ? base : ROOT_URL);
  return [href.replace(/#.*/, ''), hash.slice(1)];
}

/** Copies a schema, applying `change` to the root and to every subschema. Data, such as a `default`, is skipped. */
export function mapSchemas(root: JsonSchema, change: Change): JsonSchema {
  const mapValues = (object: JsonSchema, map: (value: unknown, key: string) => unknown): JsonSchema =>
    Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value, key)]));

  function visit(schema: unknown, pointer: string, outerBase: string): unknown {
    if (Array.isArray(schema)) return schema.map((each, index) => visit(each, `${pointer}/${index}`, outerBase));
    if (!isRecord(schema)) return schema;
    const base = resolveUrl(schema.$id, outerBase)?.[0] ?? outerBase;
    return mapValues(change(schema, pointer, base), (value, keyword) => {
      if (DATA.has(keyword)) return value;
      // Unknown keywords are visited too, because a reference may point into them, as with OpenAPI's `components`.
      if (!NAMING.has(keyword) || !isRecord(value)) return visit(value, `${pointer}/${toStep(keyword)}`, base);
      return mapValues(value, (each, name) => visit(each, `${pointer}/${keyword}/${toStep(name)}`, base));
    });
  }
  return visit(root, '', ROOT_URL) as JsonSchema;
}

/** Returns a function that resolves a reference to a JSON Pointer from the root, or to `undefined` if it cannot. */
function resolverOf(root: JsonSchema, intoData: boolean): (reference: unknown, base: string) => string | undefined {
  const places = new Set<string>();
  const pointersByUrl = new Map<string, string>();
  mapSchemas(root, (schema, pointer, base) => {
    places.add(pointer);
    // Draft-07 writes an anchor as the fragment of an `$id`.
    for (const name of ['', schema.$anchor, schema.$dynamicAnchor, resolveUrl(schema.$id, base)?.[1]])
      if (typeof name === 'string' && !pointersByUrl.has(`${base}#${name}`))
        pointersByUrl.set(`${base}#${name}`, pointer);
    for (const keyword of ['$defs', 'definitions'])
      for (const name of Object.keys(schema[keyword] ?? {})) places.add(`${pointer}/${keyword}/${toStep(name)}`);
    return schema;
  });

  return function resolve(reference, base) {
    const [url, fragment = ''] = resolveUrl(reference, base) ?? [];
    if (!fragment.startsWith('/')) return pointersByUrl.get(`${url}#${unescapeUrl(fragment)}`);
    const steps = fragment.split('/').map((step) => toStep(fromStep(unescapeUrl(step))));
    const pointer = pointersByUrl.get(`${url}#`)?.concat(steps.join('/'));
    if (pointer === undefined || places.has(pointer)) return pointer;
    return intoData && schemaAt(root, pointer) !== undefined ? pointer : undefined;
  };
}

/**
 * Rewrites every reference as a JSON Pointer from the root, and removes ids and anchors, which could clash with those
 * of another schema in the same document. A reference is dropped if its target is external, missing or only itself. A
 * reference into data, such as a `default`, is also dropped unless `intoData` is set. Do not set `intoData` for an
 * OpenAPI or AsyncAPI document, because nothing has checked that the data is a valid schema.
 */
export function withPlainReferences(root: JsonSchema, intoData = false): JsonSchema {
  const resolve = resolverOf(root, intoData);
  const rootBase = resolveUrl(root.$id, ROOT_URL)?.[0] ?? ROOT_URL;
  const targets = new Map<string, string>();
  return mapSchemas(root, ({ $id: _id, $anchor: _anchor, $dynamicAnchor: _dynamic, ...schema }, pointer, base) => {
    const { $ref, $dynamicRef, ...rest } = schema;
    // Some generators give a nested schema an `$id`, and still refer to the root's definitions from inside it.
    const target = resolve($ref ?? $dynamicRef, base) ?? resolve($ref, rootBase);
    if (target === undefined) return rest;
    for (let next: string | undefined = target; next !== undefined; next = targets.get(next))
      if (next === pointer) return rest;
    targets.set(pointer, target);
    return { $ref: `#${target}`, ...rest };
  });
}

/** A copy in which each schema has only the keywords that `keep` accepts. */
export const filterKeywords = (root: JsonSchema, keep: (keyword: string, value: unknown) => boolean): JsonSchema =>
  mapSchemas(root, (schema) => Object.fromEntries(Object.entries(schema).filter((entry) => keep(...entry))));

/** Drops unknown keywords, which OpenAPI or a viewer might interpret, and whose values no meta-schema has checked. */
export const withKnownKeywords = (root: JsonSchema): JsonSchema =>
  filterKeywords(root, (keyword) => KEYWORDS.has(keyword));

export const holdsReference = (value: unknown): boolean => JSON.stringify(value)?.includes('"$ref":');

/** Drops data that holds a `$ref`, which viewers and AsyncAPI tools would follow, even to files and other hosts. */
export const withoutReferencesInData = (root: JsonSchema): JsonSchema =>
  filterKeywords(root, (keyword, value) => !(DATA.has(keyword) && holdsReference(value)));
