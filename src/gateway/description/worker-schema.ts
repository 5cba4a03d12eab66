import { Ajv } from 'ajv';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { isRecord } from '../../base/options.js';
import type { JsonSchema } from '../../wire/json-schema.js';
import { withKnownKeywords, withPlainReferences } from '../../wire/subschemas.js';

const MAX_LENGTH = 256 * 1024;
const MAX_DEPTH = 100;
const DRAFT_07 = 'http://json-schema.org/draft-07/schema#';

let draft07: Ajv | undefined;
let draft2020: Ajv2020 | undefined;

const isShallow = (value: unknown, depth: number): boolean =>
  typeof value !== 'object' ||
  value === null ||
  (depth > 0 && Object.values(value).every((member) => isShallow(member, depth - 1)));

/** Vets a worker's schema for /openapi.json, and throws if it is unfit. It is not compiled, so no pattern runs. */
export function readWorkerSchema(source: unknown): JsonSchema {
  if (!isRecord(source)) throw new Error('it is not an object');
  if (!isShallow(source, MAX_DEPTH)) throw new Error(`it is nested more than ${MAX_DEPTH} deep`);
  if (JSON.stringify(source).length > MAX_LENGTH) throw new Error(`it is longer than ${MAX_LENGTH} characters`);
  const schema = withKnownKeywords(source);
  draft07 ??= new Ajv();
  draft2020 ??= new Ajv2020();
  if (draft2020.validateSchema(schema)) return withPlainReferences(schema);
  if (String(source.$schema).includes('draft-07') && draft07.validateSchema(schema))
    return { $schema: DRAFT_07, ...withPlainReferences(schema) };
  throw new Error(draft2020.errorsText(draft2020.errors?.slice(0, 1), { dataVar: 'schema' }));
}
