import { isRecord } from '../../base/options.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { References } from '../../wire/subschemas.js';

const ONE_SCHEMA = [
  'items',
  'additionalItems',
  'contains',
  'additionalProperties',
  'propertyNames',
  'not',
  'if',
  'then',
  'else',
];
const SCHEMA_LISTS = ['items', 'allOf', 'anyOf', 'oneOf'];
const SCHEMA_MAPS = ['properties', 'patternProperties'];
const PLAIN = [
  ...['title', 'description', 'default', 'examples', 'deprecated', 'readOnly', 'writeOnly', 'type', 'enum', 'const'],
  ...['multipleOf', 'minimum', 'maximum', 'exclusiveMinimum', 'exclusiveMaximum', 'minLength', 'maxLength', 'pattern'],
  ...['format', 'contentEncoding', 'contentMediaType', 'minItems', 'maxItems', 'uniqueItems'],
  ...['minProperties', 'maxProperties', 'required'],
];

/** AsyncAPI tools follow a `$ref` wherever it is, even in a constant, and to files and other hosts too. */
export const holdsReference = (value: unknown): boolean => JSON.stringify(value).includes('"$ref":');

/** The schemas of an AsyncAPI document. Its dialect extends draft 7, so later keywords are translated or left out. */
export class SchemaComponents {
  readonly byId: Record<string, JsonSchema> = {};

  /** Adds `root`, and each part of it that it refers to, and returns a reference to it. */
  add(id: string, root: JsonSchema): JsonSchema {
    const ids = new Map<JsonSchema, string>();
    const refer = (part: JsonSchema): JsonSchema => {
      if (!ids.has(part)) ids.set(part, ids.size === 0 ? id : `${id}.${ids.size}`);
      return { $ref: `#/components/schemas/${ids.get(part)}` };
    };
    const references = new References(root);
    const follow = (schema: JsonSchema): JsonSchema | undefined => {
      const part = references.follow(schema);
      return isRecord(part) ? refer(part) : undefined;
    };
    const reference = refer(root);
    // This loop also visits the parts that are added while it runs.
    for (const [part, partId] of ids) this.byId[partId] = toDraft7(part, follow);
    return reference;
  }
}

function toDraft7(given: JsonSchema, follow: (schema: JsonSchema) => JsonSchema | undefined): JsonSchema {
  const convert = (part: unknown): unknown => (isRecord(part) ? toDraft7(part, follow) : part !== false);
  const source = given.prefixItems ? { ...given, items: given.prefixItems, additionalItems: given.items } : given;
  const schema: JsonSchema = {};
  for (const [keyword, value] of Object.entries(source)) {
    if (value === undefined) continue;
    if (PLAIN.includes(keyword)) {
      if (!holdsReference(value)) schema[keyword] = value;
    } else if (Array.isArray(value)) {
      if (SCHEMA_LISTS.includes(keyword) && value.length > 0) schema[keyword] = value.map(convert);
    } else if (ONE_SCHEMA.includes(keyword)) schema[keyword] = convert(value);
    else if (SCHEMA_MAPS.includes(keyword) && isRecord(value)) {
      schema[keyword] = Object.fromEntries(Object.entries(value).map(([name, part]) => [name, convert(part)]));
    }
  }
  const reference = follow(given);
  // Draft 7 ignores whatever stands beside a reference.
  return reference ? { ...schema, allOf: [reference, ...((schema.allOf as unknown[] | undefined) ?? [])] } : schema;
}
