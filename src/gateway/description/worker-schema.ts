import { Ajv } from 'ajv';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { isRecord } from '../../base/options.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { mapSchemas, NAMING, NESTING, withPlainReferences } from '../../wire/subschemas.js';

const MAX_LENGTH = 256 * 1024;
const MAX_DEPTH = 100;
const DRAFT_07 = 'http://json-schema.org/draft-07/schema#';

/** Any other keyword could mean something to OpenAPI or to a viewer, and no meta-schema has checked its value. */
const KEYWORDS = new Set([
  ...NESTING,
  ...NAMING,
  ...`$anchor $dynamicAnchor $dynamicRef $id $ref const contentEncoding contentMediaType default dependentRequired
  deprecated description enum example examples exclusiveMaximum exclusiveMinimum format maxContains maximum maxItems
  maxLength maxProperties minContains minimum minItems minLength minProperties multipleOf pattern readOnly required
  title type uniqueItems writeOnly`.split(/\s+/),
]);

let draft07: Ajv | undefined;
let draft2020: Ajv2020 | undefined;

const isShallow = (value: unknown, depth: number): boolean =>
  typeof value !== 'object' ||
  value === null ||
  (depth > 0 && Object.values(value).every((member) => isShallow(member, depth - 1)));

/** A worker's schema, fit for the document. Throws if it is not. It is never compiled, so none of its patterns runs. */
export function readWorkerSchema(source: unknown): JsonSchema {
  if (!isRecord(source)) throw new Error('it is not an object');
  if (!isShallow(source, MAX_DEPTH)) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  if (JSON.stringify(source).length > MAX_LENGTH) throw new Error(`it is longer than ${MAX_LENGTH} characters`);
  const schema = mapSchemas(source, (each) =>
    Object.fromEntries(Object.entries(each).filter(([keyword]) => KEYWORDS.has(keyword))),
  );
  draft07 ??= new Ajv();
  draft2020 ??= new Ajv2020();
  if (draft2020.validateSchema(schema)) return withPlainReferences(schema);
  if (String(source.$schema).includes('draft-07') && draft07.validateSchema(schema))
    return { $schema: DRAFT_07, ...withPlainReferences(schema) };
  throw new Error(draft2020.errorsText(draft2020.errors?.slice(0, 1), { dataVar: 'schema' }));
}
