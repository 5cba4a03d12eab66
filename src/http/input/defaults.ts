import { isRecord } from '../../base/options.js';
import { ownMember } from '../../wire/subschemas.js';
import type { Expectation } from './expectation.js';
import type { Shape } from './shape.js';

type Key = string | number;

/** A linked list from the innermost key outwards, so that paths with a common parent share its nodes. */
interface Path {
  key: Key;
  outer: Path | undefined;
}

/** A property that a message lacks, and its default. */
interface Gap {
  object: object;
  path: Path;
  value: unknown;
}

/** Finds missing properties that have defaults, at any depth. A union branch counts only if no other branch fits. */
export function findGaps(message: unknown, expectation: Expectation): Gap[] {
  const gaps: Gap[] = [];
  /** `within` lists the schemas whose defaults contain `value`, so that a recursive default is filled in only once. */
  function search(value: unknown, expected: Expectation, outer: Path | undefined, within: Shape[]): void {
    if (typeof value !== 'object' || value === null || expected.certain.length === 0) return;
    const inside = expected.inside(value);
    for (const [key, member] of Array.isArray(value) ? value.entries() : Object.entries(value)) {
      if (typeof member === 'object') search(member, inside.member(key), { key, outer }, within);
    }
    if (!isRecord(value)) return;
    const found = new Set<string>();
    for (const { properties } of inside.certain) {
      for (const [key, shape] of properties) {
        if (Object.hasOwn(value, key) || found.has(key) || within.includes(shape)) continue;
        const given = shape.default;
        if (given === undefined) continue;
        found.add(key);
        const gap = { object: value, path: { key, outer }, value: copyOf(given) };
        gaps.push(gap);
        search(gap.value, inside.member(key), gap.path, [...within, shape]);
      }
    }
  }
  search(message, expectation, undefined, []);
  return gaps;
}

const copyOf = (value: unknown): unknown => (typeof value === 'object' ? structuredClone(value) : value);

/** Uses `defineProperty`, because assigning to a key named `__proto__` would set the object's prototype. */
export function fill({ object, path }: Gap, value: unknown): void {
  Object.defineProperty(object, path.key, { value, enumerable: true, writable: true, configurable: true });
}

export function valueAt(root: unknown, path: Path | undefined): unknown {
  return path ? ownMember(valueAt(root, path.outer), path.key) : root;
}
