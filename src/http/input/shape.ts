import { isRecord } from '../../base/options.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { schemaAt, withPlainReferences } from '../../wire/subschemas.js';

/** What a JSON Schema says about types and defaults, with `$ref`s resolved. A recursive schema gives a cycle. */
export class Shape {
  types: unknown[] | undefined;
  /** The values that `const` or `enum` allows. */
  values: unknown[] | undefined;
  pattern: RegExp | undefined;
  required: string[] = [];
  readonly properties = new Map<string, Shape>();
  patternProperties: [RegExp | undefined, Shape][] = [];
  otherProperties: Shape | undefined;
  firstItems: Shape[] = [];
  otherItems: Shape | undefined;
  /** This shape, and every shape that it includes through `$ref` and `allOf`, directly or indirectly. */
  parts: Shape[] = [this];
  /** The branches of `anyOf` and of `oneOf`. */
  choices: Shape[][] = [];
  /** `then` and `else`, which may or may not apply. */
  conditional: Shape[] = [];

  constructor(readonly source: JsonSchema) {}

  get default(): unknown {
    return this.parts.find(({ source }) => source.default !== undefined)?.source.default;
  }

  /** The shape of one property or item, going by this schema's own keywords and not by its other `parts`. */
  member(key: string | number): Shape | undefined {
    if (typeof key === 'number') return this.firstItems[key] ?? this.otherItems;
    return (
      this.properties.get(key) ??
      this.patternProperties.find(([pattern]) => pattern?.test(key))?.[1] ??
      this.otherProperties
    );
  }
}

const listIn = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);
const entriesIn = (value: unknown): [string, unknown][] => (isRecord(value) ? Object.entries(value) : []);

/** A `$ref` that cannot be resolved gives a shape that allows anything, so only the validator checks that value. */
export function shapeOf(root: JsonSchema): { shape: Shape; hasDefaults: boolean } {
  const plain = withPlainReferences(root, true);
  const shapes = new Map<unknown, Shape>();
  function read(schema: unknown): Shape {
    if (!shapes.has(schema)) shapes.set(schema, new Shape(isRecord(schema) ? schema : {}));
    return shapes.get(schema) as Shape;
  }
  const readIfSet = (schema: unknown): Shape | undefined => (isRecord(schema) ? read(schema) : undefined);

  read(plain);
  // Iterating over a Map also visits new entries, so this loop reaches the shapes that `read` adds.
  for (const [schema, shape] of shapes) {
    const { source } = shape;
    const { type, items, pattern, $ref } = source;
    if (schema === false) shape.types = [];
    else if (type !== undefined) shape.types = [type, source.nullable === true ? 'null' : []].flat();
    if ('const' in source) shape.values = [source.const];
    else if (Array.isArray(source.enum)) shape.values = source.enum;
    if (typeof pattern === 'string') shape.pattern = toRegExp(pattern);
    shape.required = listIn(source.required).map(String);
    for (const [name, each] of entriesIn(source.properties)) shape.properties.set(name, read(each));
    shape.patternProperties = entriesIn(source.patternProperties).map(([key, each]) => [toRegExp(key), read(each)]);
    shape.otherProperties = readIfSet(source.additionalProperties);
    // Draft-07 writes a tuple as a list in `items`.
    shape.firstItems = listIn(source.prefixItems ?? items).map(read);
    shape.otherItems = readIfSet(Array.isArray(items) ? source.additionalItems : items);
    if (typeof $ref === 'string') shape.parts.push(read(schemaAt(plain, $ref)));
    shape.parts.push(...listIn(source.allOf).map(read));
    shape.choices = [source.anyOf, source.oneOf].filter(Array.isArray).map((branches) => branches.map(read));
    shape.conditional = [source.then, source.else].filter(isRecord).map(read);
  }
  for (const each of shapes.values()) {
    const parts = new Set(each.parts);
    for (const part of parts) for (const inner of part.parts) parts.add(inner);
    each.parts = [...parts];
  }
  return { shape: read(plain), hasDefaults: [...shapes.values()].some(({ source }) => source.default !== undefined) };
}

function toRegExp(pattern: string): RegExp | undefined {
  try {
    return new RegExp(pattern, 'u');
  } catch {
    return undefined;
  }
}
