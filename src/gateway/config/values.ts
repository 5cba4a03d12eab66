import { z } from 'zod';
import { duration as durationRule, type Rule } from '../../base/options.js';

// The types of value in a config file. Each also accepts a string, because ${NAME} always expands to a string.

type JsonSchema = Record<string, unknown>;

/** `read` returns `undefined` for invalid input. Error messages never show the value, which may be a secret. */
export function value<Result>(
  expected: string,
  jsonSchema: JsonSchema,
  read: (input: unknown) => Result | undefined,
): z.ZodType<Result> {
  return z
    .unknown()
    .transform((input, ctx) => {
      const result = read(typeof input === 'string' ? input.trim() : input);
      if (result === undefined) ctx.addIssue({ code: 'custom', message: `expected ${expected}` });
      return result as Result;
    })
    .meta(jsonSchema);
}

/** A key with a blank value counts as not set. */
export function optional<Type extends z.ZodType>(
  type: Type,
  description: string,
): z.ZodOptional<z.ZodType<z.output<Type> | undefined>> {
  return z
    .preprocess((input) => (input === null || input === '' ? undefined : input), type.optional())
    .optional()
    .describe(description);
}

export function section<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const keys = Object.keys(shape).join(', ');
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `unknown key; expected one of ${keys}`
        : `expected a mapping with the keys ${keys}`,
  });
}

function amount(input: unknown, units: Record<string, number>): number | undefined {
  if (typeof input === 'number') return input;
  const [, digits, unit = ''] =
    /^(\d+(?:\.\d+)?) ?([a-z]*)$/.exec(typeof input === 'string' ? input.toLowerCase() : '') ?? [];
  return digits && Object.hasOwn(units, unit) ? Number(digits) * (units[unit] as number) : undefined;
}

const passing = <Result>(rule: Rule, candidate: Result): Result | undefined =>
  rule.test(candidate) ? candidate : undefined;

const TIME_UNITS = { '': 1, ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };
const SIZE_UNITS = { '': 1, b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30 };
const NUMERIC = {
  anyOf: [
    { type: 'number', minimum: 0 },
    { type: 'string', pattern: '^\\s*\\d|\\$\\{' },
  ],
};

export const readDuration = (input: unknown, rule = durationRule): number | undefined =>
  passing(rule, amount(input, TIME_UNITS));

export const duration = (rule = durationRule): z.ZodType<number> =>
  value(`a duration such as 500ms, 2s or 10m, or ${rule.expected}`, NUMERIC, (input) => readDuration(input, rule));

export const seconds = (rule: Rule): z.ZodType<number> =>
  value(`seconds: ${rule.expected}`, NUMERIC, (input) => passing(rule, amount(input, { '': 1, s: 1 })));

export const size = (rule: Rule): z.ZodType<number> =>
  value(`a size such as 64KiB or 4MiB, or bytes: ${rule.expected}`, NUMERIC, (input) =>
    passing(rule, amount(input, SIZE_UNITS)),
  );

export const number = (rule: Rule): z.ZodType<number> =>
  value(rule.expected, NUMERIC, (input) => passing(rule, amount(input, { '': 1 })));

const FLAGS = new Map(Object.entries({ true: true, yes: true, on: true, false: false, no: false, off: false }));

export const readFlag = (input: unknown): boolean | undefined =>
  Array.isArray(input) ? undefined : FLAGS.get(String(input).toLowerCase());

export const flag = value('true or false', { anyOf: [{ type: 'boolean' }, { type: 'string' }] }, readFlag);

export const text = value('text; quote it if it looks like a number', { type: 'string' }, (input) =>
  typeof input === 'string' && input !== '' ? input : undefined,
);

export function choice<Choice extends string>(...choices: Choice[]): z.ZodType<Choice> {
  const spellings = [...new Set(choices.flatMap((each) => [each, each.toLowerCase()]))];
  const jsonSchema = { anyOf: [{ enum: spellings }, { type: 'string', pattern: '\\$\\{' }] };
  return value(`one of ${choices.join(', ')}`, jsonSchema, (input) =>
    choices.find((each) => typeof input === 'string' && each.toLowerCase() === input.toLowerCase()),
  );
}

/** A list of strings. A single string is accepted as a list of one. */
export function strings(rule: Rule): z.ZodType<string[]> {
  const jsonSchema = { anyOf: [{ type: 'string' }, { type: 'array', items: { type: 'string' } }] };
  return value(rule.expected, jsonSchema, (input) => passing(rule, [input].flat() as string[]));
}

/** Accepts either the section, or `true` or `false` in its place. */
export function flagOr<Type extends z.ZodType>(type: Type): z.ZodType<z.output<Type> | boolean> {
  const { $schema: _dialect, ...sectionSchema } = z.toJSONSchema(type, { io: 'input' });
  return z
    .unknown()
    .transform((input, ctx) => {
      const result = readFlag(input) ?? type.safeParse(input);
      if (typeof result === 'boolean') return result;
      for (const issue of result.error?.issues ?? []) ctx.addIssue({ ...issue });
      return result.data as z.output<Type>;
    })
    .meta({ anyOf: [{ type: 'boolean' }, { type: 'string' }, sectionSchema] });
}

export interface Address {
  host: string;
  port: number;
}

export function readAddress(input: unknown): Address | undefined {
  const match =
    typeof input === 'object' ? null : /^(?:(?:\[([\da-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(String(input));
  const port = Number(match?.[3]);
  return match && port <= 65_535 ? { host: match[1] || match[2] || '127.0.0.1', port } : undefined;
}

export const address = value(
  'host:port, or a port on loopback',
  { anyOf: [{ type: 'string' }, { type: 'integer' }] },
  readAddress,
);
