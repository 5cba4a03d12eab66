import { isGeneratorObject } from 'node:util/types';
import { messageOf } from '../base/log.js';
import { withoutBom } from './encodings.js';
import { Failure } from './errors.js';
import { discard, isStream, tagOf } from './readable.js';

/** Deeper JSON overflows the stack of whatever walks it next, such as a validator or `JSON.stringify`. */
export const MAX_NESTING = 1000;

const [QUOTE, BACKSLASH, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT] = Buffer.from('"\\[]{}');

const OUTSIDE_STRINGS = new Set(Buffer.from('[]{},: \t\r\n0123456789+-.eEtruefalsn'));

/** Counts brackets without parsing, because parsing is what a deeply nested body makes slow. */
function tooDeepAt(utf8: Buffer): number {
  if (utf8.length <= MAX_NESTING) return -1;
  let depth = 0;
  for (let at = 0; at < utf8.length; at++) {
    const byte = utf8[at];
    if (byte === QUOTE) {
      while (++at < utf8.length && utf8[at] !== QUOTE) if (utf8[at] === BACKSLASH) at++;
    } else if (byte === CLOSE_LIST || byte === CLOSE_OBJECT) depth--;
    else if ((byte === OPEN_LIST || byte === OPEN_OBJECT) && ++depth > MAX_NESTING) return at;
  }
  return -1;
}

export function checkNesting(utf8: Buffer): void {
  if (tooDeepAt(utf8) === -1) return;
  throw new Failure('INVALID_REQUEST', `the JSON is nested more than ${MAX_NESTING} levels deep`);
}

/** Whether a body that seems too deeply nested is not JSON at all, such as a log with colour codes. */
export function isBracketedText(utf8: Buffer): boolean {
  const end = tooDeepAt(utf8);
  let quoted = false;
  for (let at = 0; at < end; at++) {
    const byte = utf8[at] as number;
    if (byte === QUOTE) quoted = !quoted;
    else if (quoted && byte === BACKSLASH) at++;
    else if (!quoted && !OUTSIDE_STRINGS.has(byte)) return true;
  }
  return false;
}

export function parseJson(utf8: Buffer): unknown {
  checkNesting(utf8);
  try {
    return JSON.parse(withoutBom(utf8).toString());
  } catch (cause) {
    throw new Failure('INVALID_REQUEST', `the body is not valid JSON: ${messageOf(cause)}`, { cause });
  }
}

/** Gives `undefined` for whatever `parseJson` refuses. */
export function tryParseJson(json: Buffer | string): unknown {
  try {
    return parseJson(typeof json === 'string' ? Buffer.from(json) : json);
  } catch {
    return undefined;
  }
}

/** How `JSON.stringify` writes a Blob, a FormData or a web stream, and how it writes a Node stream. */
const mayHoldContent = (json: string): boolean => json.includes('{}') || json.includes('_readableState"');

/** What JSON would write as `{}`, or as its inner state. */
const OPAQUE = /^(ArrayBuffer|Blob|File|FormData|Headers|Request|Response|URLSearchParams)$/;

const isOpaque = (value: unknown): boolean =>
  typeof value === 'object' && value !== null && !('toJSON' in value) && (isStream(value) || OPAQUE.test(tagOf(value)));

function opaqueMembers(value: unknown, found: unknown[]): unknown[] {
  if (typeof value !== 'object' || value === null || 'toJSON' in value || ArrayBuffer.isView(value)) return found;
  // An instance of a class may keep a Map for itself, which was never meant to be sent.
  const isData = Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;
  for (const member of Object.values(value)) {
    if (isData && (member instanceof Map || member instanceof Set) && member.size > 0 && !('toJSON' in member)) {
      throw new TypeError(`it holds a ${tagOf(member)}; make an object or a list of it`);
    }
    if (isOpaque(member)) found.push(member);
    else opaqueMembers(member, found);
  }
  return found;
}

function refuse(verb: string, values: unknown[]): void {
  if (values.length === 0) return;
  for (const value of values) discard(value);
  const kind = isStream(values[0]) ? 'stream' : tagOf(values[0]);
  throw new TypeError(`it ${verb} a ${kind}; read it into a Buffer, and send that with its contentType`);
}

export function toJson(value: unknown): string {
  try {
    // JSON.stringify would write these as {} and lose what they hold.
    if (value instanceof Map || value instanceof Set || value instanceof Promise) {
      throw new TypeError(`it is a ${value.constructor.name}`);
    }
    if (value instanceof Error) throw new TypeError('it is an Error');
    if (isGeneratorObject(value)) throw new TypeError('it is a generator; a stream needs an async one');
    if (isOpaque(value)) refuse('is', [value]);
    const json = JSON.stringify(value);
    if (json === undefined) throw new TypeError(`it is a ${typeof value}`);
    if (mayHoldContent(json)) refuse('holds', opaqueMembers(value, []));
    return json;
  } catch (cause) {
    throw new Failure('INVALID_REQUEST', `the body cannot be written as JSON: ${messageOf(cause)}`, { cause });
  }
}
