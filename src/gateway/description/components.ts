import type { JsonSchema } from '../../wire/json-schema.js';
import { mapSchemas, schemaAt } from '../../wire/subschemas.js';

/** A schema in the OpenAPI document's `components`. */
export interface Component {
  source: JsonSchema;
  $ref: string;
  /** Copies a subschema of `source`, with its `$ref`s rewritten to point into the document's `components`. */
  embed(part: JsonSchema): JsonSchema;
}

/** Joins the words of a text in PascalCase, with only the characters that every language allows in a name. */
export const toName = (text: string): string =>
  (text.match(/[a-z\d]+/gi) ?? []).map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join('');

/** Adds `wanted` to `taken` and returns it, with a number appended if the name is already in use. */
export function takeName(wanted: string, taken: Set<string>): string {
  let name = wanted;
  for (let count = 2; taken.has(name); count++) name = `${wanted}${count}`;
  taken.add(name);
  return name;
}

/** The named schemas in the OpenAPI document's `components`. */
export class Components {
  readonly schemas: Record<string, JsonSchema> = {};
  readonly #names = new Set<string>();

  /**
   * @param nameOfPart names a referenced subschema, given the name of the schema that contains it
   * @param translate rewrites each schema for the document, after the references into it have been replaced
   */
  constructor(
    private readonly nameOfPart: (whole: string, pointer: string, index: number) => string,
    private readonly translate = (schema: JsonSchema): JsonSchema => schema,
  ) {}

  /**
   * Adds a schema that has been through `withPlainReferences`. Each subschema that a `$ref` points to becomes a
   * component of its own, because client generators mistake `$defs` for a property.
   */
  add(wanted: string, source: JsonSchema): Component {
    const names = new Map([['#', takeName(wanted, this.#names)]]);
    mapSchemas(source, (part) => {
      const { $ref } = part;
      if (typeof $ref === 'string' && !names.has($ref))
        names.set($ref, takeName(this.nameOfPart(wanted, $ref, names.size), this.#names));
      return part;
    });
    const refTo = (pointer: string): string => `#/components/schemas/${names.get(pointer)}`;
    const embed = (part: JsonSchema): JsonSchema =>
      mapSchemas(part, ({ $defs: _defs, definitions: _definitions, ...each }) =>
        this.translate(typeof each.$ref === 'string' ? { ...each, $ref: refTo(each.$ref) } : each),
      );
    for (const [pointer, name] of names) this.schemas[name] = embed((schemaAt(source, pointer) ?? {}) as JsonSchema);
    return { source, $ref: refTo('#'), embed };
  }
}
