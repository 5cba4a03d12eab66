import { Components } from '../../gateway/description/components.js';
import { readWorkerSchema } from '../../gateway/description/worker-schema.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { mapSchemas, withoutReferencesInData } from '../../wire/subschemas.js';

/** AsyncAPI's dialect extends draft 7, and does not have these. */
const LEFT_OUT = new Set(
  `$schema contentSchema dependencies dependentRequired dependentSchemas example maxContains minContains prefixItems
  unevaluatedItems unevaluatedProperties`.split(/\s+/),
);

/** The schemas of an AsyncAPI document. */
export class SchemaComponents {
  readonly #components = new Components((id, _pointer, index) => `${id}.${index}`);

  get byId(): Record<string, JsonSchema> {
    return Object.fromEntries(Object.entries(this.#components.schemas).map(([id, schema]) => [id, toDraft7(schema)]));
  }

  /** Returns a reference to a worker's schema, or `undefined` if the schema is malformed. */
  add(id: string, source: JsonSchema): JsonSchema | undefined {
    try {
      return { $ref: this.#components.add(id, withoutReferencesInData(readWorkerSchema(source))).$ref };
    } catch {
      return undefined;
    }
  }
}

function toDraft7(root: JsonSchema): JsonSchema {
  const wrapped = new Set<JsonSchema>();
  return mapSchemas(root, (given) => {
    if (wrapped.has(given)) return given;
    const tuple = given.prefixItems ? { items: given.prefixItems, additionalItems: given.items } : {};
    const kept = Object.entries({ ...given, ...tuple }).filter(([keyword]) => !LEFT_OUT.has(keyword));
    const { $ref, ...schema }: JsonSchema = Object.fromEntries(kept);
    if (!$ref) return schema;
    // Draft 7 ignores whatever stands beside a reference.
    const reference = { $ref };
    wrapped.add(reference);
    return { ...schema, allOf: [reference, schema.allOf ?? []].flat() };
  });
}
