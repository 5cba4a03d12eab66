import { unescape as unescapeUrl } from 'node:querystring';
import { isRecord } from '../base/options.js';
import type { JsonSchema } from './json-schema.js';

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

/** The name for which one step of a JSON Pointer stands. */
export const fromStep = (step: string): string => step.replaceAll('~1', '/').replaceAll('~0', '~');

export const ownMember = (outer: unknown, key: string | number): unknown =>
  typeof outer === 'object' && outer !== null && Object.hasOwn(outer, key) ? Reflect.get(outer, key) : undefined;

function resolveUrl(reference: unknown, base: string): [url: string, fragment: string] | undefined {
  if (typeof reference !== 'string' || !URL.canParse(reference, base)) return undefined;
  const { href, hash } = new URL(reference, base);
  return [href.replace(/#.*/, ''), hash.slice(1)];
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

/** Finds what the references in one schema lead to. */
export class References {
  /** The pointers to the schemas that `root` holds. */
  readonly places = new Set<string>();
  readonly #pointersByUrl = new Map<string, string>();
  readonly #bases = new Map<JsonSchema, string>();

  constructor(private readonly root: JsonSchema) {
    mapSchemas(root, (schema, pointer, base) => {
      this.places.add(pointer);
      this.#bases.set(schema, base);
      // Draft-07 writes an anchor as the fragment of an `$id`.
      for (const name of ['', schema.$anchor, schema.$dynamicAnchor, resolveUrl(schema.$id, base)?.[1]])
        if (typeof name === 'string' && !this.#pointersByUrl.has(`${base}#${name}`))
          this.#pointersByUrl.set(`${base}#${name}`, pointer);
      for (const keyword of ['$defs', 'definitions'])
        for (const name of Object.keys(schema[keyword] ?? {})) this.places.add(`${pointer}/${keyword}/${toStep(name)}`);
      return schema;
    });
  }

  /** A reference as a pointer from the root, or `undefined` if it leads outside. */
  pointerOf(reference: unknown, base: string): string | undefined {
    const [url, fragment = ''] = resolveUrl(reference, base) ?? [];
    if (!fragment.startsWith('/')) return this.#pointersByUrl.get(`${url}#${unescapeUrl(fragment)}`);
    const start = this.#pointersByUrl.get(`${url}#`);
    const steps = fragment.split('/').map((step) => toStep(fromStep(unescapeUrl(step))));
    return start === undefined ? undefined : start + steps.join('/');
  }

  /** What the `$ref` of one of the root's parts leads to, or `undefined` if that is outside or nowhere. */
  follow(schema: JsonSchema): unknown {
    const rootBase = this.#bases.get(this.root) ?? ROOT_URL;
    // Some generators give a nested schema an `$id`, and still refer to the root's definitions from inside it.
    return this.#at(schema.$ref, this.#bases.get(schema) ?? rootBase) ?? this.#at(schema.$ref, rootBase);
  }

  #at(reference: unknown, base: string): unknown {
    const names = this.pointerOf(reference, base)
      ?.split('/')
      .map((step) => fromStep(unescapeUrl(step)));
    return names?.slice(1).reduce<unknown>(ownMember, this.root);
  }
}

/**
 * Makes every reference a pointer from the root, and removes ids and anchors, which could clash with those of another
 * schema in the document. A reference that leads outside, nowhere or only back to itself is left out.
 */
export function withPlainReferences(root: JsonSchema): JsonSchema {
  const references = new References(root);
  const targets = new Map<string, string>();
  return mapSchemas(root, ({ $id: _id, $anchor: _anchor, $dynamicAnchor: _dynamic, ...schema }, pointer, base) => {
    const { $ref, $dynamicRef, ...rest } = schema;
    const target = references.pointerOf($ref ?? $dynamicRef, base);
    if (target === undefined || !references.places.has(target)) return rest;
    for (let next: string | undefined = target; next !== undefined; next = targets.get(next))
      if (next === pointer) return rest;
    targets.set(pointer, target);
    return { $ref: `#${target}`, ...rest };
  });
}

/** The schema and each one in it, by the plain reference that leads there. */
export function partsOf(root: JsonSchema): Map<string, JsonSchema> {
  const parts = new Map<string, JsonSchema>();
  mapSchemas(root, (part, pointer) => {
    parts.set(`#${pointer}`, part);
    return part;
  });
  return parts;
}

const DATA = ['const', 'default', 'enum', 'example', 'examples'];
export const holdsReference = (value: unknown): boolean => JSON.stringify(value)?.includes('"$ref":');

/** Viewers and AsyncAPI tools follow a `$ref` wherever it is, even in a constant, and to files and other hosts too. */
export const withoutReferencesInData = (root: JsonSchema): JsonSchema =>
  mapSchemas(root, (schema) =>
    Object.fromEntries(Object.entries(schema).filter(([key, value]) => !(DATA.includes(key) && holdsReference(value)))),
  );
