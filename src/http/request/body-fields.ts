import { BYTES_TYPE, FORM_TYPE, mediaType } from '../../wire/body.js';
import { toUtf8 } from '../../wire/encodings.js';
import { jsonScanner, parseJson } from '../../wire/json.js';
import type { Content } from '../../wire/message.js';
import { MULTIPART_TYPE, parseMultipart, parseUrlEncoded } from './form.js';

type Field = [name: string, value: unknown];

const nextPunctuation = jsonScanner(/[[\]{}:,]/);

/**
 * Lists every value that a worker could read from the body under one of `names`, since parsers disagree on which
 * duplicate wins. Many workers ignore the content type, so every body but a multipart form is also tried as JSON.
 */
export async function fieldsOf({ body, contentType = BYTES_TYPE }: Content, names: string[]): Promise<Field[]> {
  const type = mediaType(contentType);
  if (type === MULTIPART_TYPE) return named((await parseMultipart(body, contentType)).fields, names);
  const text = textOf(body, contentType);
  const members = jsonMembers(text.trimStart(), names);
  return type === FORM_TYPE || type === BYTES_TYPE
    ? members.concat(named(parseUrlEncoded(text, contentType).fields, names))
    : members;
}

function textOf(body: Buffer, contentType: string): string {
  let text: string;
  try {
    text = toUtf8(body, contentType).toString();
  } catch {
    text = body.toString('latin1');
  }
  // Python's JSON parser detects UTF-16 and UTF-32 by their zero bytes. Dropping those reveals the names it would see.
  return text.replaceAll('\0', '');
}

/** Form parsers read `id[]` and `id[0]` as values of `id`. */
function named(fields: Field[], names: string[]): Field[] {
  return fields
    .map(([name, value]): Field => [name.split(/[[\]]/, 2).find(Boolean) ?? '', value])
    .filter(([name]) => names.includes(name));
}

/** The top-level members of a JSON object. `JSON.parse` would hide a repeated name and round a long number. */
function jsonMembers(json: string, names: string[]): Field[] {
  const members: Field[] = [];
  if (json[0] !== '{') return members;
  const utf8 = Buffer.from(json);
  let depth = 1;
  let start = 1;
  let colon = 0;
  try {
    for (let at = nextPunctuation(utf8, 1); at < utf8.length && depth > 0; at = nextPunctuation(utf8, at + 1)) {
      const char = String.fromCharCode(utf8[at] as number);
      if (char === '{' || char === '[') depth++;
      else if (char === '}' || char === ']') depth--;
      else if (char === ':' && depth === 1) colon = at;
      if (colon > start && (depth === 0 || (depth === 1 && char === ','))) {
        const name = JSON.parse(utf8.toString('utf8', start, colon));
        if (names.includes(name)) members.push([name, jsonValue(utf8.toString('utf8', colon + 1, at).trim())]);
        start = at + 1;
      }
    }
  } catch {
    // The rest of the body is not JSON. The members found so far still count.
  }
  return members;
}

/** An integer stays text, so it is not rounded. An unparsable array or object gives null, which matches nothing. */
function jsonValue(source: string): unknown {
  if (/^-?\d+$/.test(source)) return source;
  if (source[0] !== '[' && source[0] !== '{') return JSON.parse(source);
  try {
    return parseJson(Buffer.from(source));
  } catch {
    return null;
  }
}
