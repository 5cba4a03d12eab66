import type { JsonSchema } from '../../wire/json-schema.js';
import { mapSchemas, withoutReferencesInData } from '../../wire/subschemas.js';

/** Matches the characters that can start HTML or Markdown: emphasis, code, a table, a link, a bare URL or a block. */
const MARKUP = /[\\`*~[\]<>&|@]|(?<![a-z\d])_|_(?![a-z\d])|:(?=\/\/)|(?<=www)\.|(?<=^ *)[#+=-]|(?<=^ *\d+)[.)]/gim;

const escapeMarkup = (text: string): string =>
  text.replace(/[^\S\n]+/g, ' ').replace(MARKUP, (character) => `&#${character.charCodeAt(0)};`);

/** Copies a schema with its titles and descriptions escaped, since the docs viewer renders Markdown and HTML. */
export function asPlainText(root: JsonSchema): JsonSchema {
  return mapSchemas(withoutReferencesInData(root), (schema) => {
    const copy = { ...schema };
    for (const keyword of ['title', 'description'])
      if (typeof copy[keyword] === 'string') copy[keyword] = escapeMarkup(copy[keyword]);
    return copy;
  });
}
