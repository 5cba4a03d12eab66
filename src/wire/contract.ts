import type { StandardSchemaV1 } from '@standard-schema/spec';
import { shared } from '../base/copies.js';
import { checkOptions, flag, isRecord } from '../base/options.js';
import type { FieldIssue } from './errors.js';
import { JSON_ADVICE } from './json.js';
import type { Target } from './target.js';

export type Schema = StandardSchemaV1;
/** The type that the sender passes in, before validation. */
export type Input<S extends Schema> = StandardSchemaV1.InferInput<S>;
/** The type that the receiver gets, after validation. */
export type Output<S extends Schema> = StandardSchemaV1.InferOutput<S>;
/** The result type of `call`: the reply, or an array of all the items if the contract streams. */
export type Whole<R extends Schema, Streams> = false extends Streams ? Output<R> : Output<R>[];

/** A target with the schemas of its request and its reply. For a stream, `reply` describes one item. */
export interface Contract<
  Request extends Schema = Schema,
  Reply extends Schema = Schema,
  Streams extends boolean = boolean,
> {
  readonly target: Target;
  readonly request: Request;
  readonly reply: Reply;
  /** Whether the handler yields items, which `call` gives as a list. */
  readonly streams?: Streams;
}

// These two types keep compiler errors short. If a contract is passed, the overload for plain targets infers the schema
// `S`, and `NoMore` then demands an argument that no call has. The compiler drops that overload, and reports only the
// error in the contract's overload, such as a wrong body.
export type PlainTarget<S> = Target | (unknown extends S ? never : { readonly target: Target; readonly reply: S });
export type NoMore<S> = unknown extends S ? [] : [never];

/** Stands in for a reply schema that was left out. */
export const ANY_REPLY: Schema = shared<Schema>('any reply', {
  '~standard': { version: 1, vendor: 'stashbridge', validate: (value) => ({ value }) },
});

const isSchema = (value: unknown): boolean =>
  typeof (value as Schema | undefined)?.['~standard']?.validate === 'function';

export const isContract = (value: unknown): value is Contract =>
  isRecord(value) && 'target' in value && isSchema(value.request) && isSchema(value.reply);

/**
 * Describes a target once, for `call`, `stream`, `handle` and `rpc`. Any Standard Schema validator will do.
 * Without `reply`, replies are not checked, and their type is `unknown`.
 * With `streams: true`, the handler must yield its items, and `call` is typed as a list of them.
 *
 * @example
 * const request = z.object({ id: z.number() });
 * const getUser = defineContract('users.get', { request, reply: z.object({ name: z.string() }) });
 */
export function defineContract<
  Request extends Schema,
  Reply extends Schema = Schema,
  Streams extends boolean = boolean,
>(target: Target, schemas: { request: Request; reply?: Reply; streams?: Streams }): Contract<Request, Reply, Streams> {
  const { request, reply = ANY_REPLY as Reply, streams } = schemas ?? {};
  checkOptions('defineContract', { streams }, { streams: flag });
  for (const [name, schema] of Object.entries({ request, reply })) {
    if (!isSchema(schema))
      throw new TypeError(`defineContract: option "${name}" must be a Standard Schema, such as zod's or valibot's`);
  }
  // A misspelt `reply` option would silently turn off reply validation, so a schema under an unknown name is refused.
  const stray = Object.entries(schemas).find(([name, value]) => name !== 'request' && isSchema(value));
  if (reply === ANY_REPLY && stray && stray[0] !== 'reply') {
    throw new TypeError(`defineContract: unknown option "${stray[0]}"; the options are request, reply, streams`);
  }
  return Object.freeze({ target, request, reply, ...(streams && { streams }) });
}

export async function validate(schema: Schema, value: unknown): Promise<{ value?: unknown; issues?: FieldIssue[] }> {
  let result: StandardSchemaV1.Result<unknown>;
  try {
    result = await schema['~standard'].validate(value);
  } catch (error) {
    // A recursive schema can use up the stack on a value that is within the nesting limit.
    if (!(error instanceof RangeError && /call stack/i.test(error.message))) throw error;
    return { issues: [{ path: '', message: 'is nested too deeply to be checked' }] };
  }
  if (!result.issues) return { value: result.value };
  const issues = result.issues.slice(0, 50).map((issue) => {
    const advice = adviceFor(issue, value);
    return { path: keysOf(issue).join('.'), message: advice ? `${issue.message}. ${advice}` : issue.message };
  });
  return { issues };
}

/** An issue, with the fields that zod and valibot add: the expected type, and the issues of each union member. */
type Issue = StandardSchemaV1.Issue & { expected?: unknown; errors?: unknown; issues?: unknown };

const keysOf = ({ path = [] }: Issue): string[] =>
  path.map((step) => String(typeof step === 'object' ? step.key : step));

/** Returns advice if a schema expects a Date, a bigint, a Map or a Set, and was given that value's JSON form. */
function adviceFor(issue: Issue, value: unknown): string | undefined {
  const given = keysOf(issue).reduce((holder, key) => (holder as Record<string, unknown> | undefined)?.[key], value);
  const text = typeof given === 'string' || typeof given === 'number' ? String(given) : '';
  const fits = {
    date: /^\d{4}-\d\d-\d\d/.test(text) && !Number.isNaN(Date.parse(text)),
    bigint: /^-?\d+$/.test(text),
    map: isRecord(given),
    set: isRecord(given) || Array.isArray(given),
  };
  const kind = String(issue.expected).toLowerCase() as keyof typeof fits;
  if (fits[kind] === true) return JSON_ADVICE[kind];
  for (const choice of [issue.errors ?? issue.issues].flat(2).filter(isRecord) as unknown as Issue[]) {
    const advice = adviceFor(choice, given);
    if (advice) return choice.path?.length ? `${keysOf(choice).join('.')}: ${advice}` : advice;
  }
  return undefined;
}

/** Checks the items of a list in turn, up to the first that fails. */
export async function validateEach(schema: Schema, items: unknown[]): ReturnType<typeof validate> {
  const values: unknown[] = [];
  for (const item of items) {
    const { value, issues } = await validate(schema, item);
    const index = values.push(value) - 1;
    if (issues)
      return { issues: issues.map(({ path, message }) => ({ path: path ? `${index}.${path}` : `${index}`, message })) };
  }
  return { value: values };
}
