import { unescape as unescapeUrl } from 'node:querystring';
import { isRecord } from '../../base/options.js';
import type { JsonSchema } from '../../wire/json-schema.js';

/** The keywords whose value is a schema, or a list of schemas. */
export const NESTING = new Set(
  `additionalItems additionalProperties allOf anyOf contains contentSchema else if items not oneOf prefixItems
  propertyNames then unevaluatedItems unevaluatedProperties`.split(/\s+/),
);
/** The keywords whose value has schemas under names. */
export const NAMING = new Set(
  '$defs definitions dependencies dependentSchemas patternProperties properties'.split(' '),
);

/** `pointer` leads from the root to the schema, and `base` is the URL that its references are relative to. */
type Change = (schema: JsonSchema, pointer: string, base: string) => JsonSchema;

const ROOT_URL = 'schema:/root';

const toStep = (name: string): string =>
  encodeURIComponent(name.toWellFormed().replaceAll('~', '~0').replaceAll('/', '~1')).replaceAll('%24', '$');

function resolveUrl(reference: unknown, base: string): [url: string, fragment: string] | undefined {
  if (typeof reference !== 'string' || !URL.canParse(reference, base)) return undefined;
  const { href, hash } = new URL(reference, base);
  return [href.replace(/#.*/, ''), unescapeUrl(hash.slice(1))];
}

/** A copy with `change` applied to the schema and to each one in it. Data, such as a `default`, is not entered. */
export function mapSchemas(root: JsonSchema, change: Change): JsonSchema {
  const mapValues = (object: JsonSchema, map: (value: unknown, key: string) => unknown): JsonSchema =>
    Object.fromEntries(Object.entries(object).map(([key, value]) => [key, map(value, key)]));

  function visit(schema: unknown, pointer: string, outerBase: string): unknown {
    if (Array.isArray(schema)) return schema.map((each, index) => visit(each, `${pointer}/${index}`, outerBase));
    if (!isRecord(schema)) return schema;
    const base = resolveUrl(schema.$id, outerBase)?.[0] ?? outerBase;
    return mapValues(change(schema, pointer, base), (value, keyword) => {
      if (NESTING.has(keyword)) return visit(value, `${pointer}/${keyword}`, base);
      if (!NAMING.has(keyword) || !isRecord(value)) return value;
      return mapValues(value, (each, name) => visit(each, `${pointer}/${keyword}/${toStep(name)}`, base));
    });
  }
  return visit(root, '', ROOT_URL) as JsonSchema;
}

/**
 * Makes every reference a pointer from the root, and removes ids and anchors, which could clash with those of another
 * schema in the document. A reference that leads outside, nowhere or only back to itself is left out.
 */
export function withPlainReferences(root: JsonSchema): JsonSchema {
  const named = new Map<string, string>();
  const places = new Set<string>();
  mapSchemas(root, (schema, pointer, base) => {
    places.add(pointer);
    // Draft-07 writes an anchor as the fragment of an `$id`.
    for (const name of ['', schema.$anchor, schema.$dynamicAnchor, resolveUrl(schema.$id, base)?.[1]])
      if (typeof name === 'string' && !named.has(`${base}#${name}`)) named.set(`${base}#${name}`, pointer);
    for (const keyword of ['$defs', 'definitions'])
      for (const name of Object.keys(schema[keyword] ?? {})) places.add(`${pointer}/${keyword}/${toStep(name)}`);
    return schema;
  });

  function follow(reference: unknown, base: string): string | undefined {
    const [url, fragment = ''] = resolveUrl(reference, base) ?? [];
    if (!fragment.startsWith('/')) return named.get(`${url}#${fragment}`);
    const start = named.get(`${url}#`);
    const steps = fragment.split('/').map((step) => toStep(step.replaceAll('~1', '/').replaceAll('~0', '~')));
    return start === undefined ? undefined : start + steps.join('/');
  }

  const targets = new Map<string, string>();
  return mapSchemas(root, ({ $id: _id, $anchor: _anchor, $dynamicAnchor: _dynamic, ...schema }, pointer, base) => {
    const { $ref, $dynamicRef, ...rest } = schema;
    const target = follow($ref ?? $dynamicRef, base);
    if (target === undefined || !places.has(target)) return rest;
    for (let next: string | undefined = target; next !== undefined; next = targets.get(next))
      if (next === pointer) return rest;
    targets.set(pointer, target);
    return { $ref: `#${target}`, ...rest };
  });
}
