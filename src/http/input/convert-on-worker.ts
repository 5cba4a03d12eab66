import { isDeepStrictEqual } from 'node:util';
import { isRecord } from '../../base/options.js';
import type { Contract } from '../../wire/contract.js';
import { tryParseJson } from '../../wire/json.js';
import { type JsonSchema, jsonSchemasOf, PARSES_TEXT } from '../../wire/json-schema.js';
import { REQUEST } from '../../wire/message.js';
import { mapSchemas } from '../../wire/subschemas.js';
import type { Handler } from '../../worker/answer.js';
import { type Context, JobContext } from '../../worker/context.js';
import { isForm, readFormFields } from './body.js';
import { convertText } from './convert.js';
import { writeExactly } from './exact-numbers.js';
import { Expectation } from './expectation.js';
import { shapeOf } from './shape.js';
import { nestFields, tidyTextFields } from './text-fields.js';

/** Reads from a worker's request schema the types to which text fields are converted. */
export function expectationOf(request: JsonSchema): Expectation {
  // Patterns are left out, because one slow regular expression would block every route of a gateway.
  const types = mapSchemas(request, ({ pattern: _pattern, patternProperties, ...schema }) => {
    if (schema[PARSES_TEXT]) return {};
    return patternProperties ? { ...schema, additionalProperties: true } : schema;
  });
  return new Expectation([shapeOf(types).shape]);
}

/**
 * Wraps a handler so that the text fields of a gateway's request are converted to the contract's types. The gateway
 * converts them too, but cannot know the contract of a worker that starts or changes after the request was sent.
 */
export function convertingText(handler: Handler, contract: Contract): Handler {
  let expected: Expectation | undefined;

  async function convert(body: unknown, ctx: Context, source: string): Promise<unknown> {
    expected ??= expectationOf(jsonSchemasOf(contract).request ?? {});
    const { request } = JobContext.jobOf(ctx);
    const http = { headers: { 'content-type': request.contentType } };
    const fields = isForm(http) ? await readFormFields(http, request).catch(() => undefined) : body;
    if (!isRecord(fields) || Buffer.isBuffer(fields)) return body;
    // A JSON list in the header names the fields from the URL. The rest came from a JSON body and are never converted.
    const names = source.startsWith('[') ? tryParseJson(source) : undefined;
    const isText = ([name]: [string, unknown]): boolean => !Array.isArray(names) || names.includes(name);
    const text = Object.fromEntries(Object.entries(fields).filter(isText));
    const inside = expected.inside(fields);
    const entries = Object.entries(source === 'body' ? nestFields(text, inside) : tidyTextFields(text, inside));
    const converted = Object.fromEntries(
      entries.map(([name, value]) => [name, convertText(value, inside.member(name))]),
    );
    // If no field needed converting, a contract that accepts text or bytes gets the form's original body.
    if (isDeepStrictEqual(converted, text) && (fields === body || expected.allows('', false))) return body;
    const others = Object.entries(fields).filter((entry) => !isText(entry));
    return { ...JSON.parse(writeExactly(converted)), ...Object.fromEntries(others) };
  }

  return (body, ctx) => {
    const source = JobContext.jobOf(ctx).request.headers?.[REQUEST.text];
    if (typeof source !== 'string') return handler(body, ctx);
    return convert(body, ctx, source).then((converted) => handler(converted, ctx));
  };
}
