import { isRecord } from '../../base/options.js';
import { rounded } from './exact-numbers.js';
import type { Shape } from './shape.js';

/** String formats that the text of a number or a boolean can never match. */
const WORDY_FORMAT = /^(date|date-time|duration|email|ipv4|ipv6|time|uri|url|uuid)$/;
/** Patterns are not run on longer text: the schema may rely on `maxLength` to keep a slow pattern from long input. */
const MAX_PATTERN_TEXT = 24;

function hasType(value: unknown, type: unknown): boolean {
  if (type === 'integer') return Number.isInteger(value);
  return type === (value === null ? 'null' : Array.isArray(value) ? 'array' : typeof value);
}

function allowsText({ source, pattern }: Shape, text: string): boolean {
  if (text.length < Number(source.minLength) || text.length > Number(source.maxLength)) return false;
  if (typeof source.format === 'string' && WORDY_FORMAT.test(source.format)) return false;
  return text.length > MAX_PATTERN_TEXT || pattern?.test(text) !== false;
}

/** Checks a value's type and, with `closely`, a scalar's content too. Ignores the members of objects and arrays. */
function allows(shape: Shape, value: unknown, closely: boolean, outer: Shape[] = []): boolean {
  if (outer.includes(shape)) return false;
  return shape.parts.every((part) => {
    const { types, values, choices } = part;
    if (types && !types.some((type) => hasType(value, type))) return false;
    if (values && !values.some((each) => (closely ? each === value : isSameKind(each, value)))) return false;
    if (closely && typeof value === 'string' && !allowsText(part, value)) return false;
    return choices.every((branches) => branches.some((each) => allows(each, value, closely, [...outer, shape])));
  });
}

const isSameKind = (a: unknown, b: unknown): boolean =>
  typeof a === typeof b && Array.isArray(a) === Array.isArray(b) && (a === null) === (b === null);

/** Whether an object has a union branch's required properties and agrees with its `const` and `enum` values. */
function matches(branch: Shape, object: Record<string, unknown>): boolean {
  return branch.parts.every(
    ({ required, properties }) =>
      required.every((name) => Object.hasOwn(object, name) || properties.get(name)?.default !== undefined) &&
      [...properties].every(([name, { parts }]) => {
        const value = Object.hasOwn(object, name) ? rounded(object[name]) : undefined;
        if (value === undefined || typeof value === 'object') return true;
        return parts.every(({ values }) => values?.some((each) => String(each) === String(value)) ?? true);
      }),
  );
}

/** What a schema expects of one value in a message: it must fit all of `certain`, and one of `possible`, if any. */
export class Expectation {
  constructor(
    readonly certain: Shape[],
    readonly possible: Shape[] = [],
  ) {}

  get isEmpty(): boolean {
    return this.certain.length === 0 && this.possible.length === 0;
  }

  allows(value: unknown, closely: boolean): boolean {
    const test = (shape: Shape): boolean => allows(shape, value, closely);
    return this.certain.every(test) && (this.possible.length === 0 || this.possible.some(test));
  }

  /** Collects the shapes that apply to this object's or array's members, narrowing unions to the branches it fits. */
  inside(container: object): Expectation {
    const certain = new Set<Shape>();
    const possible = new Set<Shape>();
    const add = (shape: Shape, into: Set<Shape>): void => {
      for (const part of shape.parts) {
        if (into.has(part)) continue;
        into.add(part);
        for (const branches of part.choices) choose(branches, into);
        for (const each of part.conditional) add(each, possible);
      }
    };
    const choose = (branches: Shape[], into: Set<Shape>): void => {
      const typed = branches.filter((each) => allows(each, container, false));
      const matching = typed.length > 1 && isRecord(container) ? typed.filter((each) => matches(each, container)) : [];
      const left = matching.length > 0 ? matching : typed;
      for (const each of left) add(each, left.length === 1 ? into : possible);
    };
    for (const shape of this.certain) add(shape, certain);
    if (this.possible.length > 0) choose(this.possible, possible);
    return new Expectation([...certain], [...possible]);
  }

  /** What is expected of one property or item. Call this only on the result of `inside`. */
  member(key: string | number): Expectation {
    return new Expectation(membersOf(this.certain, key), membersOf(this.possible, key));
  }
}

function membersOf(shapes: Shape[], key: string | number): Shape[] {
  const members: Shape[] = [];
  for (const shape of shapes) {
    const member = shape.member(key);
    if (member) members.push(member);
  }
  return members;
}
