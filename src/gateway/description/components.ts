import type { JsonSchema } from '../../wire/json-schema.js';
import { mapSchemas } from '../../wire/subschemas.js';

/** A schema that the document holds. */
export interface Component {
  source: JsonSchema;
  $ref: string;
  /** Gives a part of `source` the references by which the document knows the other parts. */
  embed(part: JsonSchema): JsonSchema;
}

/** Joins the words of a text in PascalCase, with only the characters that every language allows in a name. */
export const toName = (text: string): string =>
  (text.match(/[a-z\d]+/gi) ?? []).map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join('');

/** Takes `wanted`, with a number after it if it is taken already. */
export function takeName(wanted: string, taken: Set<string>): string {
  let name = wanted;
  for (let count = 2; taken.has(name); count++) name = `${wanted}${count}`;
  taken.add(name);
  return name;
}

/** The document's named schemas. */
export class Components {
  readonly schemas: Record<string, JsonSchema> = {};
  readonly #names = new Set<string>();

  /**
   * For a schema with plain references. Each part that one leads to becomes a schema of its own, because generators
   * take `$defs` for a property.
   */
  add(wanted: string, source: JsonSchema): Component {
    const parts = new Map<string, JsonSchema>();
    const names = new Map([['#', takeName(wanted, this.#names)]]);
    mapSchemas(source, (part, pointer) => {
      parts.set(`#${pointer}`, part);
      const { $ref } = part;
      if (typeof $ref === 'string' && !names.has($ref))
        names.set($ref, takeName(wanted + toName($ref.slice($ref.lastIndexOf('/'))), this.#names));
      return part;
    });
    const refTo = (pointer: string): string => `#/components/schemas/${names.get(pointer)}`;
    const embed = (part: JsonSchema): JsonSchema =>
      mapSchemas(part, ({ $defs: _defs, definitions: _definitions, ...each }) =>
        typeof each.$ref === 'string' ? { ...each, $ref: refTo(each.$ref) } : each,
      );
    for (const [pointer, name] of names) this.schemas[name] = embed(parts.get(pointer) ?? {});
    return { source, $ref: refTo('#'), embed };
  }
}
