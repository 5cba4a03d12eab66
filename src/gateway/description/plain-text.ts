import type { JsonSchema } from '../../wire/json-schema.js';
import { mapSchemas, withoutReferencesInData } from '../../wire/subschemas.js';

/** What starts HTML, emphasis, code, a table or a link anywhere, including a bare address, and what starts a block. */
const MARKUP = /[\\`*~[\]<>&|@]|(?<![a-z\d])_|_(?![a-z\d])|:(?=\/\/)|(?<=www)\.|(?<=^ *)[#+=-]|(?<=^ *\d+)[.)]/gim;

const escapeMarkup = (text: string): string =>
  text.replace(/[^\S\n]+/g, ' ').replace(MARKUP, (character) => `&#${character.charCodeAt(0)};`);

/** The viewer reads titles and descriptions as Markdown with HTML. In this copy it finds only text. */
export function asPlainText(root: JsonSchema): JsonSchema {
  return mapSchemas(withoutReferencesInData(root), (schema) => {
    const copy = { ...schema };
    for (const keyword of ['title', 'description'])
      if (typeof copy[keyword] === 'string') copy[keyword] = escapeMarkup(copy[keyword]);
    return copy;
  });
}
