import { parse as parseForm } from 'node:querystring';
import { BYTES_TYPE, FORM_TYPE, mediaType } from '../../wire/body.js';
import { toUtf8, withoutBom } from '../../wire/encodings.js';
import { parseJson } from '../../wire/json.js';
import type { Content } from '../../wire/message.js';

export type Field = [name: string, value: unknown];

/** A form that was read from a file can start with a byte-order mark, which its client may have escaped. */
export const FORM_BOM = /^(\uFEFF|%EF%BB%BF)/i;

/**
 * Every value that a worker could read from a body under one of these names. Parsers differ on which of two values
 * counts, so all are listed. Many workers read JSON whatever the content type says, so any body is tried as JSON.
 */
export async function fieldsOf({ body, contentType = BYTES_TYPE }: Content, names: string[]): Promise<Field[]> {
  const type = mediaType(contentType);
  if (type === 'multipart/form-data') return named(await multipartFields(body, contentType), names);
  const text = textOf(body, contentType);
  const members = jsonMembers(text, names);
  return type === FORM_TYPE || type === BYTES_TYPE
    ? members.concat(named(formFields(text, contentType), names))
    : members;
}

function textOf(body: Buffer, contentType: string): string {
  let text: string;
  try {
    text = toUtf8(body, contentType).toString();
  } catch {
    text = body.toString('latin1');
  }
  // Python's JSON parser recognises UTF-16 and UTF-32 by their zero bytes.
  return text.replaceAll('\0', '');
}

/** Form parsers read `id[]` and `id[0]` as values of `id`. */
function named(fields: Field[], names: string[]): Field[] {
  return fields
    .map(([name, value]): Field => [name.split(/[[\]]/, 2).find(Boolean) ?? '', value])
    .filter(([name]) => names.includes(name));
}

export function formFields(text: string, contentType: string): Field[] {
  const decode = /iso-8859-1/i.test(contentType) ? decodeLatin1 : undefined;
  return Object.entries(parseForm(text.replace(FORM_BOM, ''), '&', '=', { maxKeys: 0, decodeURIComponent: decode }));
}

const decodeLatin1 = (text: string): string =>
  text.replace(/%([\da-f]{2})/gi, (_escape, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));

export async function readMultipart(body: Buffer, contentType: string): Promise<FormData> {
  return new Response(new Uint8Array(withoutBom(body)), { headers: { 'content-type': contentType } }).formData();
}

async function multipartFields(body: Buffer, contentType: string): Promise<Field[]> {
  try {
    return [...(await readMultipart(body, contentType))];
  } catch {
    return [];
  }
}

/** The top-level members of a JSON object. `JSON.parse` would hide a repeated name and round a long number. */
function jsonMembers(json: string, names: string[]): Field[] {
  const members: Field[] = [];
  const text = json.trimStart();
  if (text[0] !== '{') return members;
  let depth = 1;
  let start = 1;
  let colon = 0;
  try {
    for (let at = 1; at < text.length && depth > 0; at++) {
      const char = text[at];
      if (char === '"') at = endOfString(text, at);
      else if (char === '{' || char === '[') depth++;
      else if (char === '}' || char === ']') depth--;
      else if (char === ':' && depth === 1) colon = at;
      if (colon > start && (depth === 0 || (depth === 1 && char === ','))) {
        const name = JSON.parse(text.slice(start, colon));
        if (names.includes(name)) members.push([name, jsonValue(text.slice(colon + 1, at).trim())]);
        start = at + 1;
      }
    }
  } catch {
    // The rest is not JSON.
  }
  return members;
}

function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at;
}

/** A whole number keeps its digits, and a value that cannot be read equals nothing. */
function jsonValue(source: string): unknown {
  if (/^-?\d+$/.test(source)) return source;
  if (source[0] !== '[' && source[0] !== '{') return JSON.parse(source);
  try {
    return parseJson(Buffer.from(source));
  } catch {
    return null;
  }
}
