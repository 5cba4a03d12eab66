import { isGeneratorObject } from 'node:util/types';
import { messageOf } from '../base/log.js';
import { withoutBom } from './encodings.js';
import { Failure, type FieldIssue } from './errors.js';
import { discard, isStream, tagOf } from './readable.js';

/** Deeper JSON overflows the stack of whatever walks it next, such as a validator or `JSON.stringify`. */
export const MAX_NESTING = 1000;

const [QUOTE, BACKSLASH, OPEN_LIST, OPEN_OBJECT] = Buffer.from('"\\[{');

/** Returns a function that finds the next byte outside a JSON string that matches `wanted`, or else the text's end. */
export function jsonScanner(wanted: RegExp): (utf8: Buffer, from: number) => number {
  const isWanted = Uint8Array.from({ length: 256 }, (_, byte) => Number(wanted.test(String.fromCharCode(byte))));
  return function next(utf8, from) {
    for (let at = from; at < utf8.length; at++) {
      const byte = utf8[at] as number;
      if (byte === QUOTE) {
        while (++at < utf8.length && utf8[at] !== QUOTE) if (utf8[at] === BACKSLASH) at++;
      } else if (isWanted[byte]) return at;
    }
    return utf8.length;
  };
}

const nextBracket = jsonScanner(/[[\]{}]/);
const nextStrayByte = jsonScanner(/[^[\]{},: \t\r\n\d+.eEtruefalsn-]/);

/** The offset at which nesting gets too deep, or -1. It only counts brackets, because parsing such a body is slow. */
function tooDeepAt(utf8: Buffer): number {
  if (utf8.length <= MAX_NESTING) return -1;
  let depth = 0;
  for (let at = nextBracket(utf8, 0); at < utf8.length; at = nextBracket(utf8, at + 1)) {
    depth += utf8[at] === OPEN_LIST || utf8[at] === OPEN_OBJECT ? 1 : -1;
    if (depth > MAX_NESTING) return at;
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
  return end !== -1 && nextStrayByte(utf8, 0) < end;
}

export function parseJson(utf8: Buffer): unknown {
  checkNesting(utf8);
  try {
    return JSON.parse(withoutBom(utf8).toString());
  } catch (cause) {
    throw new Failure('INVALID_REQUEST', `the body is not valid JSON: ${messageOf(cause)}`, { cause });
  }
}

/** Like `parseJson`, but returns `undefined` instead of throwing. */
export function tryParseJson(json: Buffer | string): unknown {
  try {
    return parseJson(typeof json === 'string' ? Buffer.from(json) : json);
  } catch {
    return undefined;
  }
}

/** Looks for signs of lost content: a Blob, FormData or web stream becomes `{}`, a Node stream its `_readableState`. */
const mayHoldContent = (json: string): boolean => json.includes('{}') || json.includes('_readableState"');

/** The types that `JSON.stringify` would write as `{}` or as their internal state, losing their content. */
const OPAQUE = /^(ArrayBuffer|Blob|File|FormData|Headers|Request|Response|URLSearchParams)$/;

const isOpaque = (value: unknown): boolean =>
  typeof value === 'object' && value !== null && !('toJSON' in value) && (isStream(value) || OPAQUE.test(tagOf(value)));

/** True for an array or a plain object. A class instance may hold an internal Map that is not meant to be sent. */
const isData = (value: unknown): boolean => Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype;

function opaqueMembers(value: unknown, found: unknown[]): unknown[] {
  if (typeof value !== 'object' || value === null || 'toJSON' in value || ArrayBuffer.isView(value)) return found;
  for (const member of Object.values(value)) {
    if ((member instanceof Map || member instanceof Set) && isData(value) && member.size > 0 && !('toJSON' in member)) {
      throw new TypeError(`it holds a ${tagOf(member)}`);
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

/** Advice for error messages: what to send in place of each kind of value that JSON cannot carry. */
export const JSON_ADVICE = {
  date: 'JSON cannot carry a Date; send date.toISOString(), with a schema such as z.iso.datetime()',
  bigint: 'JSON cannot carry a bigint; send String(value), with a schema such as z.string()',
  map: 'JSON cannot carry a Map; send Object.fromEntries(map), with a schema such as z.record()',
  set: 'JSON cannot carry a Set; send [...set], with a schema such as z.array()',
};

/** Finds the first bigint, Map or Set in a value that could not be written. */
function findUnwritable(value: unknown): FieldIssue | undefined {
  const paths = new Map<unknown, string>();
  let issue: FieldIssue | undefined;
  try {
    JSON.stringify(value, function (this: unknown, key: string, member: unknown): unknown {
      const path = paths.get(this) ? `${paths.get(this)}.${key}` : key;
      if (typeof member === 'bigint') issue ??= { path, message: JSON_ADVICE.bigint };
      if (member instanceof Map && isData(this)) issue ??= { path, message: JSON_ADVICE.map };
      if (member instanceof Set && isData(this)) issue ??= { path, message: JSON_ADVICE.set };
      paths.set(member, path);
      return member;
    });
  } catch {
    // `JSON.stringify` throws here as it did in `toJson`, which ends the search.
  }
  return issue;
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
    const issue = findUnwritable(value);
    const advice = issue ? ` (${issue.path && `${issue.path}: `}${issue.message})` : '';
    const message = `the body cannot be written as JSON: ${messageOf(cause)}${advice}`;
    throw new Failure('INVALID_REQUEST', message, { cause, issues: issue && [issue] });
  }
}
