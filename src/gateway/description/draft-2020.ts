import { isRecord } from '../../base/options.js';
import type { JsonSchema } from '../../wire/json-schema.js';

/** Translates one schema's draft-07 keywords to those of draft 2020-12, which OpenAPI 3.1 uses. */
export function toDraft2020({ additionalItems, dependencies, ...schema }: JsonSchema): JsonSchema {
  if (String(schema.$schema).includes('draft-07')) schema.$schema = undefined;
  if (Array.isArray(schema.items)) Object.assign(schema, { prefixItems: schema.items, items: additionalItems });
  for (const [name, value] of Object.entries(isRecord(dependencies) ? dependencies : {})) {
    const keyword = Array.isArray(value) ? 'dependentRequired' : 'dependentSchemas';
    schema[keyword] = { ...(schema[keyword] as object), [name]: value };
  }
  return schema;
}
