import type { StandardJSONSchemaV1 } from '@standard-schema/spec';
import { isRecord } from '../base/options.js';
import type { Schema } from './contract.js';

export type JsonSchema = Record<string, unknown>;

/** Without these, zod and valibot refuse a whole schema if JSON Schema cannot describe one part, such as a date. */
const LENIENT = { unrepresentable: 'any', errorMode: 'ignore', override: markParsers };

/** Marks a schema whose validator parses text itself, so text must not be converted to the schema's `type` first. */
export const PARSES_TEXT = 'x-parses-text';

type ZodNode = { _zod?: { def: { type: string; coerce?: boolean; in?: ZodNode } } };

/** zod calls this for each subschema. zod gives a preprocessed or coerced input the type that it has after parsing. */
function markParsers({ zodSchema, jsonSchema }: { zodSchema?: ZodNode; jsonSchema: JsonSchema }): void {
  const def = zodSchema?._zod?.def;
  if (def?.coerce || def?.in?._zod?.def.type === 'transform') jsonSchema[PARSES_TEXT] = true;
}

function convert(schema: Schema | undefined, side: 'input' | 'output', lenient: boolean): JsonSchema | undefined {
  for (const target of ['draft-2020-12', 'draft-07']) {
    try {
      const converter = (schema?.['~standard'] as Partial<StandardJSONSchemaV1.Props> | undefined)?.jsonSchema;
      const converted = converter?.[side]({ target, libraryOptions: lenient ? LENIENT : undefined });
      if (isRecord(converted)) return converted;
    } catch {
      // A converter throws for a draft, or a schema, that it does not support.
    }
  }
  return undefined;
}

/**
 * A contract's schemas as JSON Schema, for validators that implement Standard JSON Schema. Both describe the
 * validator's input, because requests and replies are sent as they were given, not as the validator's output.
 */
export function jsonSchemasOf(contract: { request: Schema; reply?: Schema | undefined }): {
  request: JsonSchema | undefined;
  reply: JsonSchema | undefined;
} {
  return { request: convert(contract.request, 'input', true), reply: convert(contract.reply, 'input', true) };
}

/** Whether JSON Schema can describe the validator's whole output. It cannot if the validator has a transform. */
export const returnsPlainJson = (schema: Schema): boolean => convert(schema, 'output', false) !== undefined;
