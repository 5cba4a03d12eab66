/** What one option accepts. `expected` finishes the sentence "the option must be …". */
export interface Rule {
  expected: string;
  test(value: unknown): boolean;
}

export type Rules<Options> = { readonly [Name in keyof Required<Options>]: Rule };

/** RabbitMQ's longest TTL, and so the longest deadline a request can carry. */
const TEN_YEARS = 315_360_000_000;

export const rule = (expected: string, test: (value: unknown) => boolean): Rule => ({ expected, test });

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

export const anything = rule('anything', () => true);
export const flag = rule('true or false', (value) => typeof value === 'boolean');
export const callable = rule('a function', (value) => typeof value === 'function');
export const record = rule('an object', isRecord);
export const text = rule('a non-empty string', (value) => typeof value === 'string' && value !== '');
export const abortSignal = rule(
  'an AbortSignal',
  (value) => isRecord(value) && typeof value.aborted === 'boolean' && typeof value.addEventListener === 'function',
);
export const duration = rule(
  'a number of milliseconds, above 0 and at most ten years',
  (value) => typeof value === 'number' && value > 0 && value <= TEN_YEARS,
);
export const limit = rule(
  'a whole number above 0, or Infinity',
  (value) => value === Infinity || (Number.isInteger(value) && (value as number) > 0),
);
/** A delay that is within the range of `setTimeout`. */
export const delay = rule(
  'a number of milliseconds from 0 to 2147483647',
  (value) => typeof value === 'number' && value >= 0 && value < 2 ** 31,
);

export const interval = rule(
  'a number of milliseconds from 1 to 2147483647',
  (value) => delay.test(value) && (value as number) >= 1,
);

export const integer = (min: number, max: number): Rule =>
  rule(
    `a whole number from ${min} to ${max}`,
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  );

export const oneOf = (...choices: string[]): Rule =>
  rule(choices.map((choice) => `'${choice}'`).join(' or '), (value) => choices.includes(value as string));

export const listOf = (item: Rule): Rule =>
  rule(`a list in which each item is ${item.expected}`, (value) => Array.isArray(value) && value.every(item.test));

/** Throws a TypeError that names the first bad or unknown option. `null` and `undefined` mean "not set". */
export function checkOptions<Options>(owner: string, options: Options, rules: Rules<Options>): void {
  if (!isRecord(options)) throw new TypeError(`${owner}: the options must be an object; got ${describe(options)}`);
  for (const name of Object.keys(options)) {
    const value = options[name];
    if (value === undefined || value === null) continue;
    if (!Object.hasOwn(rules, name)) {
      throw new TypeError(`${owner}: unknown option "${name}"; the options are ${Object.keys(rules).join(', ')}`);
    }
    const { expected, test } = rules[name as keyof Options];
    if (!test(value)) throw new TypeError(`${owner}: option "${name}" must be ${expected}; got ${describe(value)}`);
  }
}

/** Returns only the properties of `given` that `rules` names and that are not `undefined`. */
export function pickOptions<Options>(given: Options, rules: Rules<Options>): Options {
  const names = Object.keys(rules) as (keyof Options)[];
  return Object.fromEntries(names.map((name) => [name, given[name]]).filter(([, value]) => value !== undefined));
}

/** Describes a value for an error message. Strings and objects are never shown, because they may hold credentials. */
function describe(value: unknown): string {
  if (typeof value === 'number' || typeof value === 'boolean' || value == null) return String(value);
  if (Array.isArray(value)) return 'a list';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}
