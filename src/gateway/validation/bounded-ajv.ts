import { _, type Ajv, type ErrorObject, type Options, str, type ValidateFunction } from 'ajv';
import { DuplicateFinder } from './duplicates.js';

// Ajv has no option that bounds its work. Even without `allErrors` it gathers an error for every item under
// `contains`, checks a subtree again for each branch of a recursive `anyOf`, and escapes a property's name again for
// every value below it. So we edit the code that it generates, through its `code.process` option.
// A custom keyword cannot do this, since it has no access to `$ref` or to how error paths are built. The edits depend
// on the exact code that Ajv generates, which is why Ajv's version is pinned.

const MAX_ERRORS = 50;
const MAX_NAME_LENGTH = 128;
/** A result that took fewer nested calls than this is cheaper to compute again than to cache. */
const CALLS_WORTH_REMEMBERING = 16;

type Check = Pick<ValidateFunction, 'errors' | 'evaluated'> & ((data: unknown, context: unknown) => boolean);

interface Result {
  errors: ErrorObject[] | null | undefined;
  evaluated: Check['evaluated'];
  valid: boolean;
}

export const shorten = (text: string, length = MAX_NAME_LENGTH): string =>
  text.length > length ? `${text.slice(0, length)}…` : text;

/** The functions that Ajv's edited code calls through `self.bounds`. */
class Bounds {
  readonly duplicates = new DuplicateFinder();
  readonly shorten = shorten;
  readonly #results = new Map<Check, Map<unknown, Result>>();
  #calls = 0;

  /** Appends errors up to `MAX_ERRORS`. Ajv decides validity by a separate error count, which is not capped. */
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

/** Ajv's calling code adds properties to `evaluated.props`, so a cached value must be copied and not shared. */
function copyOf(evaluated: Check['evaluated']): Check['evaluated'] {
  if (!evaluated) return undefined;
  const { props, items } = evaluated;
  return { ...evaluated, items, props: typeof props === 'object' ? { ...props } : props };
}

/** Replaces a pattern in generated code, except inside string literals, which come from the schema. */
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
  // The three edits above are correct only together, so if any was missed, Ajv's code is used unedited.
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
  // Ajv's own `uniqueItems` compares every pair of items, which takes quadratic time.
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
