import { Ajv, type ErrorObject, type Options } from 'ajv';
import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';
import { messageOf } from '../../base/log.js';
import { isRecord } from '../../base/options.js';
import type { FieldIssue } from '../../wire/errors.js';
import { fromStep } from '../../wire/subschemas.js';
import { compileBounded, shorten } from './bounded-ajv.js';

export interface BodySchema {
  source: Record<string, unknown>;
  validate(message: unknown): FieldIssue[];
}

/** A larger message is checked only up to its first error, so that `maxItems` and `maxLength` also limit the work. */
const SMALL_MESSAGE = 16 * 1024;
const MAX_PATH_LENGTH = 512;

/** Draft 2020-12, as in OpenAPI 3.1, unless the schema says that it is draft-07. Throws if it is not a valid schema. */
export function compileBodySchema(source: unknown): BodySchema {
  if (!isRecord(source)) throw new Error('expected a JSON Schema object');
  if (source.$async) throw new Error('expected a JSON Schema without $async');
  const allErrors = compile(source, { allErrors: true });
  const firstErrors = compile(source, { validateSchema: false, logger: false });

  function validate(message: unknown): FieldIssue[] {
    try {
      const errors = firstErrors(message);
      return (errors.length > 0 && isSmall(message) ? allErrors(message) : errors).map(toIssue);
    } catch (error) {
      // The stack overflowed, or Ajv compared an object that has a property named `valueOf` or `toString`.
      const reason = error instanceof RangeError ? 'is too deeply nested or too long to be' : 'cannot be';
      return [{ path: '', message: `${reason} checked against the schema` }];
    }
  }
  return { source, validate };
}

function compile(source: Record<string, unknown>, options: Options): (message: unknown) => ErrorObject[] {
  const Dialect = String(source.$schema).includes('draft-07') ? Ajv : Ajv2020;
  try {
    return compileBounded(source, (bounds) =>
      formats.default(
        new Dialect({ strictTypes: false, strictTuples: false, keywords: ['example'], ...options, ...bounds }),
      ),
    );
  } catch (error) {
    throw new Error(`expected a valid JSON Schema: ${messageOf(error)}`);
  }
}

/** Counts values and characters up to `SMALL_MESSAGE`. The count never exceeds the length of the message's JSON. */
function isSmall(message: unknown): boolean {
  let size = 0;
  const pending = [message];
  while (pending.length > 0) {
    const value = pending.pop();
    if (typeof value === 'string') size += value.length;
    else if (typeof value === 'object' && value !== null) {
      const parts = Array.isArray(value) ? value : Object.keys(value);
      size += parts.length;
      if (size > SMALL_MESSAGE) return false;
      for (const part of parts) pending.push(part);
      if (parts !== value) for (const part of Object.values(value)) pending.push(part);
    }
  }
  return size <= SMALL_MESSAGE;
}

function toIssue({ instancePath, params, message = 'is not valid' }: ErrorObject): FieldIssue {
  const steps = shorten(instancePath, MAX_PATH_LENGTH).split('/').slice(1).map(fromStep);
  // Ajv reports a missing or extra property at the parent object's path, but the client needs the field's path.
  if (params.missingProperty) return { path: [...steps, params.missingProperty].join('.'), message: 'is required' };
  if (params.additionalProperty)
    return { path: [...steps, shorten(params.additionalProperty)].join('.'), message: 'is not allowed' };
  return { path: steps.join('.'), message };
}
