import type { Fields } from './body.js';
import type { Expectation } from './expectation.js';

/** Whether a name such as `tag[]` stands for a list `tag`. A schema that has the name with its brackets keeps it. */
function namesList(name: string, inside: Expectation): boolean {
  if (!name.endsWith('[]')) return false;
  if ([...inside.certain, ...inside.possible].some(({ properties }) => properties.has(name))) return false;
  const expected = inside.member(name.slice(0, -2));
  return expected.allows([], false) && !expected.allows({}, false);
}

/**
 * Reads the fields of a query or a form as browsers mean them: `tag[]` adds to the list `tag`, and a value that was left
 * blank is absent unless the schema allows a string or null for it.
 */
export function tidyTextFields(given: object, inside: Expectation): Fields {
  const fields = new Map<string, unknown>();
  for (const [written, value] of Object.entries(given)) {
    const isList = namesList(written, inside);
    const name = isList ? written.slice(0, -2) : written;
    const expected = inside.member(name);
    if (value === '' && !expected.allows('', false) && !expected.allows(null, false)) continue;
    if (fields.has(name)) fields.set(name, [fields.get(name), value].flat());
    else fields.set(name, isList ? [value].flat() : value);
  }
  return Object.fromEntries(fields);
}
