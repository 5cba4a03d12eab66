import { _, type Ajv, type ErrorObject, type Options, str, type ValidateFunction } from 'ajv';
import { DuplicateFinder } from './duplicates.js';

// Ajv has no option that bounds its work. Even without `allErrors` it gathers an error for every item under
// `contains`, checks a subtree again for each branch of a recursive `anyOf`, and escapes a property's name again for
// every value below it. So we edit the code that it generates, through its `code.process` option.
// No custom keyword can do it, since `$ref` and the building of error paths are not open to one. The edits depend on
// the text that Ajv writes, which is why its version is pinned.

const MAX_ERRORS = 50;
const MAX_NAME_LENGTH = 128;
/** A result that took fewer nested calls than this is cheaper to work out again than to remember. */
const CALLS_WORTH_REMEMBERING = 16;

type Check = Pick<ValidateFunction, 'errors' | 'evaluated'> & ((data: unknown, context: unknown) => boolean);

interface Result {
  errors: ErrorObject[] | null | undefined;
  evaluated: Check['evaluated'];
  valid: boolean;
}

export const shorten = (text: string, length = MAX_NAME_LENGTH): string =>
  text.length > length ? `${text.slice(0, length)}…` : text;

/** What the edited code calls, as `self.bounds`. */
class Bounds {
  readonly duplicates = new DuplicateFinder();
  readonly shorten = shorten;
  readonly #results = new Map<Check, Map<unknown, Result>>();
  #calls = 0;

  /** Adds to a list of errors until it is full. Ajv decides validity by its own count, which is not capped. */
  append(errors: ErrorObject[] | null, more: ErrorObject[]): ErrorObject[] {
    const list = errors ?? [];
    for (let index = 0; index < more.length && list.length < MAX_ERRORS; index++) list.push(more[index] as ErrorObject);
    return list;
  }

  /** Makes the function behind a `$ref` check each large object or array only once. */
  memoize(validate: Check): Check {
    const check: Check = (data, context) => {
      const before = ++this.#calls;
      const known = this.#results.get(check)?.get(data);
      if (known) {
        check.errors = known.errors;
        if (check.evaluated) Object.assign(check.evaluated, copyOf(known.evaluated));
        return known.valid;
      }
      const valid = validate(data, context);
      if (this.#calls - before >= CALLS_WORTH_REMEMBERING && typeof data === 'object' && data !== null) {
        const result = { valid, errors: check.errors, evaluated: copyOf(check.evaluated) };
        this.#results.set(check, (this.#results.get(check) ?? new Map()).set(data, result));
      }
      return valid;
    };
    return check;
  }

  forget(): void {
    if (this.#results.size > 0) this.#results.clear();
    this.duplicates.forget();
  }
}

/** A caller adds its own properties to `props`, so a remembered one cannot be shared. */
function copyOf(evaluated: Check['evaluated']): Check['evaluated'] {
  if (!evaluated) return undefined;
  const { props, items } = evaluated;
  return { ...evaluated, items, props: typeof props === 'object' ? { ...props } : props };
}

/** Replaces a pattern in code. String literals come from the schema, and are left alone. */
function edit(code: string, pattern: RegExp, replace: (name: string) => string): string {
  const outsideStrings = new RegExp(`"(?:[^"\\\\]|\\\\.)*"|(${pattern.source})`, 'g');
  return code.replace(outsideStrings, (whole, match, name) => (match ? replace(name) : whole));
}

function addBounds(source: string): string {
  let code = edit(
    source,
    /vErrors = vErrors === null \? ([\w.]+) : vErrors\.concat\([\w.]+\);errors = vErrors\.length;/,
    (more) => `vErrors = self.bounds.append(vErrors, ${more});errors += ${more}.length;`,
  );
  code = edit(code, /vErrors\.push\((\w+)\);/, (error) => `if(errors < ${MAX_ERRORS}) vErrors[errors] = ${error};`);
  code = edit(code, /vErrors\.length = (\w+);/, (count) => `if(${count} < ${MAX_ERRORS}) vErrors.splice(${count});`);
  // These three edits are only right together. Code that we do not recognise stays as Ajv wrote it.
  if (edit(code, /vErrors\.(push|concat|length)/, () => '') !== code) return source;
  code = edit(code, /\b(\w+)\.replace\(\/~\/g/, (name) => `self.bounds.shorten(${name}).replace(/~/g`);
  const opened = edit(
    code,
    /return function (validate\d+)\(/,
    (name) => `let ${name};return ${name} = self.bounds.memoize(function(`,
  );
  return opened === code ? code : `${opened})`;
}

/**
 * Compiles a schema to a function whose time and memory are in proportion to the data. It returns the first errors,
 * or none if the data is valid. `create` makes an Ajv with the options that it is given.
 */
export function compileBounded(schema: object, create: (options: Options) => Ajv): (data: unknown) => ErrorObject[] {
  const bounds = new Bounds();
  const ajv = Object.assign(create({ code: { process: addBounds } }), { bounds });
  // Ajv's own keyword compares every pair of items.
  ajv.removeKeyword('uniqueItems').addKeyword({
    keyword: 'uniqueItems',
    type: 'array',
    schemaType: 'boolean',
    error: {
      message: ({ params: { pair } }) =>
        str`must NOT have duplicate items (items ## ${_`${pair}[0]`} and ${_`${pair}[1]`} are identical)`,
    },
    code(context) {
      if (!context.schema) return;
      const pair = context.gen.const('pair', _`self.bounds.duplicates.find(${context.data})`);
      context.setParams({ pair });
      context.fail(pair);
    },
  });
  const check = ajv.compile(schema);
  return (data) => {
    try {
      return check(data) ? [] : (check.errors as ErrorObject[]);
    } finally {
      bounds.forget();
    }
  };
}
