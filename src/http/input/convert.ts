import { isRecord } from '../../base/options.js';
import { exactNumber, rounded } from './exact-numbers.js';
import type { Expectation } from './expectation.js';

const DECIMAL = /^-?\d+(\.\d+)?(e[+-]?\d+)?$/i;
/** A double holds any number of this many digits. */
const SAFE_DIGITS = 15;

/** A browser sends `on` for a ticked checkbox, and an empty string for an input that was left blank. */
const WORDS = new Map<string, unknown>([
  ['true', true],
  ['on', true],
  ['false', false],
  ['null', null],
  ['', null],
]);

/** The number, boolean or null that a text spells, or `undefined`. */
function spelledBy(text: string): unknown {
  if (!DECIMAL.test(text)) return WORDS.get(text);
  const number = Number(text);
  if (!Number.isFinite(number)) return undefined;
  return text.length <= SAFE_DIGITS ? number : exactNumber(text.replace(/^(-?)0+(?=\d)/, '$1'));
}

/** `undefined` if the schema allows neither the text nor what it spells. */
function toScalar(text: string, expected: Expectation): unknown {
  const spelled = spelledBy(text);
  if (spelled === undefined) return expected.allows(text, false) ? text : undefined;
  // The looser round lets the validator say that 9 is not among the choices, instead of that it is not a number.
  for (const closely of [true, false]) {
    if (expected.allows(text, closely)) return text;
    if (expected.allows(rounded(spelled), closely)) return spelled;
  }
  return undefined;
}

/** A name that is given once can stand for a list of one item. */
function convertOne(text: string, expected: Expectation): unknown {
  const scalar = toScalar(text, expected);
  if (scalar !== undefined) return scalar;
  if (!expected.allows([], false)) return text;
  const item = toScalar(text, expected.inside([]).member(0));
  return [item === undefined ? text : item];
}

/**
 * Gives text the types that a schema asks for. Text that the schema allows, or that spells nothing it allows, stays
 * text. Returns `value` itself if nothing changes, and never modifies it.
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
