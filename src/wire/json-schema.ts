import type { StandardJSONSchemaV1 } from '@standard-schema/spec';
import { isRecord } from '../base/options.js';
import type { Schema } from './contract.js';

export type JsonSchema = Record<string, unknown>;

/** zod and valibot otherwise refuse a whole schema for one part that JSON Schema cannot describe, such as a date. */
const LENIENT = { unrepresentable: 'any', errorMode: 'ignore', override: markParsers };

/** Marks a schema whose validator is to be given text as it came, whatever its type says. */
export const PARSES_TEXT = 'x-parses-text';

type ZodNode = { _zod?: { def: { type: string; coerce?: boolean; in?: ZodNode } } };

/** zod calls this for each part of a schema. It describes a preprocessed or coerced input by what that becomes. */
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
 * A contract's schemas as JSON Schema, for validators that implement Standard JSON Schema. Both describe a validator's
 * input, because requests and replies travel as they were given.
 */
export function jsonSchemasOf(contract: { request: Schema; reply?: Schema | undefined }): {
  request: JsonSchema | undefined;
  reply: JsonSchema | undefined;
} {
  return { request: convert(contract.request, 'input', true), reply: convert(contract.reply, 'input', true) };
}

/** Whether JSON Schema can describe all that a validator returns, which it cannot after a transform. */
export const returnsPlainJson = (schema: Schema): boolean => convert(schema, 'output', false) !== undefined;
