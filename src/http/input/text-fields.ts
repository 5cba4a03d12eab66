import type { Fields } from './body.js';
import type { Expectation } from './expectation.js';

const MEMBER = /^([^[]+)\[([^[\]]+)\]$/;

const declares = (inside: Expectation, name: string): boolean =>
  [...inside.certain, ...inside.possible].some(({ properties }) => properties.has(name));

/** Nests `price[max]` as `{ price: { max } }` if the schema wants an object there. Returns `given` if unchanged. */
export function nestFields(given: object, inside: Expectation): object {
  const objects = new Map<string, Map<string, unknown>>();
  const others = Object.entries(given).filter(([written, value]) => {
    const [, name = '', member = ''] = MEMBER.exec(written) ?? [];
    if (!name || !declares(inside, name) || declares(inside, written) || Object.hasOwn(given, name)) return true;
    const expected = inside.member(name);
    if (!expected.allows({}, false) || expected.allows('', false)) return true;
    objects.set(name, (objects.get(name) ?? new Map()).set(member, value));
    return false;
  });
  if (objects.size === 0) return given;
  return Object.fromEntries([...others, ...[...objects].map(([name, members]) => [name, Object.fromEntries(members)])]);
}

/** Whether a name such as `tag[]` means the array `tag`. It does not if the schema declares `tag[]` itself. */
function namesList(name: string, inside: Expectation): boolean {
  if (!name.endsWith('[]') || declares(inside, name)) return false;
  const expected = inside.member(name.slice(0, -2));
  return expected.allows([], false) && !expected.allows({}, false);
}

/**
 * Applies browsers' conventions to the fields of a query or a form: `tag[]` adds to the array `tag`, and a blank value
 * is dropped unless the schema allows a string or null for that field.
 */
export function tidyTextFields(given: object, inside: Expectation): Fields {
  const fields = new Map<string, unknown>();
  for (const [written, value] of Object.entries(nestFields(given, inside))) {
    const isList = namesList(written, inside);
    const name = isList ? written.slice(0, -2) : written;
    const expected = inside.member(name);
    if (value === '' && !expected.allows('', false) && !expected.allows(null, false)) continue;
    if (fields.has(name)) fields.set(name, [fields.get(name), value].flat());
    else fields.set(name, isList ? [value].flat() : value);
  }
  return Object.fromEntries(fields);
}
