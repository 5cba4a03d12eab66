import { isRecord } from '../../base/options.js';
import { exactNumber, rounded } from './exact-numbers.js';
import type { Expectation } from './expectation.js';

const DECIMAL = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i;
/** A double represents any decimal number of up to this many digits without losing a digit. */
const SAFE_DIGITS = 15;

/** A browser sends `on` for a ticked checkbox, and an empty string for an input that was left blank. */
const WORDS = new Map<string, unknown>([
  ['true', true],
  ['on', true],
  ['false', false],
  ['null', null],
  ['', null],
]);

/** Parses text as a number, a boolean or null. Returns `undefined` if the text is none of those. */
function spelledBy(text: string): unknown {
  if (!DECIMAL.test(text)) return WORDS.get(text);
  const number = Number(text);
  if (!Number.isFinite(number)) return undefined;
  return text.length <= SAFE_DIGITS ? number : exactNumber(text.replace(/^(-?)0+(?=\d)/, '$1'));
}

/** Returns the text or its parsed value, whichever the schema allows, or `undefined` if it allows neither. */
function toScalar(text: string, expected: Expectation): unknown {
  const spelled = spelledBy(text);
  if (spelled === undefined) return expected.allows(text, false) ? text : undefined;
  // The second pass checks types only, so that the validator reports "9" as outside an enum, not as a non-number.
  for (const closely of [true, false]) {
    if (expected.allows(text, closely)) return text;
    if (expected.allows(rounded(spelled), closely)) return spelled;
  }
  return undefined;
}

/** Converts one value. If the schema wants an array, as for a single `?tag=a`, the value becomes its only item. */
function convertOne(text: string, expected: Expectation): unknown {
  const scalar = toScalar(text, expected);
  if (scalar !== undefined) return scalar;
  if (!expected.allows([], false)) return text;
  const item = toScalar(text, expected.inside([]).member(0));
  return [item === undefined ? text : item];
}

/**
 * Converts the strings in `value` to the types that the schema asks for. A string is kept if the schema allows it, or
 * does not allow its parsed value. Returns `value` itself if nothing changes, and never modifies it.
 */
export function convertText(value: unknown, expected: Expectation): unknown {
  if (expected.isEmpty) return value;
  if (typeof value === 'string') return convertOne(value, expected);
  if (!Array.isArray(value) && !isRecord(value)) return value;
  const inside = expected.inside(value);
  let changed = false;
  const convertMember = (member: unknown, key: string | number): unknown => {
    const converted = convertText(member, inside.member(key));
    changed ||= converted !== member;
    return converted;
  };
  const copy = Array.isArray(value)
    ? value.map(convertMember)
    : Object.fromEntries(Object.entries(value).map(([name, member]) => [name, convertMember(member, name)]));
  return changed ? copy : value;
}
