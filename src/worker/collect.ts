import { addAbortSignal, Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import {
  BYTES_TYPE,
  checkBodySize,
  Encoded,
  encodeBody,
  isJsonType,
  JSON_TYPE,
  mediaType,
  TEXT_TYPE,
} from '../wire/body.js';
import { Failure } from '../wire/errors.js';
import { toJson } from '../wire/json.js';
import type { Job } from './job.js';

/** A generator that never waits would otherwise keep the event loop to itself. */
export const PAUSE_EVERY = 32;

export const isStream = (value: unknown): value is AsyncIterable<unknown> =>
  typeof value === 'object' && value !== null && Symbol.asyncIterator in value;

const tagOf = (value: unknown): unknown => (value as { [Symbol.toStringTag]?: unknown })?.[Symbol.toStringTag];

/** A Blob, File, FormData or fetch Response. Tags are compared because touching those globals loads all of fetch. */
export function isWebBody(value: unknown): value is Blob | FormData | Response {
  const tag = tagOf(value);
  return tag === 'Blob' || tag === 'File' || tag === 'FormData' || tag === 'Response';
}

/** A Node stream that has stalled would otherwise hold its place, and its file or socket, for ever. */
export function destroyOnStop(job: Job, items: AsyncIterable<unknown>): void {
  if (items instanceof Readable) addAbortSignal(job.signal, items);
}

function isByteStream(items: AsyncIterable<unknown>): boolean {
  if (items instanceof Readable) return !items.readableObjectMode;
  try {
    // Only a web stream of bytes has this kind of reader.
    (items as ReadableStream).getReader({ mode: 'byob' }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

/**
 * Reads a handler's items into one body: bytes are joined, and other items become a JSON array. Strings are joined too
 * if they are the chunks of a file, or the handler has named a type other than JSON. Resolves to `undefined` if the
 * job was stopped.
 */
export async function collect(
  job: Job,
  items: AsyncIterable<unknown>,
  contentType: string | undefined,
  maxBodyBytes: number,
): Promise<Encoded | undefined> {
  const parts: Buffer[] = [];
  let joined = isByteStream(items) || (contentType !== undefined && !isJsonType(mediaType(contentType)));
  let type = BYTES_TYPE;
  let size = 0;
  destroyOnStop(job, items);
  for await (const item of items) {
    const isBytes = ArrayBuffer.isView(item) || item instanceof ArrayBuffer;
    if (parts.length === 0) {
      joined ||= isBytes;
      if (!isBytes) type = TEXT_TYPE;
    }
    if (joined ? !isBytes && typeof item !== 'string' : isBytes) {
      throw new Failure('INVALID_REQUEST', 'its items mix bytes with other values; read them with stream()');
    }
    // Bytes are copied, since their source may fill the same buffer again.
    const part = Buffer.from(
      joined ? (isBytes ? encodeBody(item).body : (item as string)) : `,${toJson(item ?? null)}`,
    );
    size += part.length;
    checkBodySize(size, maxBodyBytes);
    if (parts.push(part) % PAUSE_EVERY === 0) await nextTurn();
    if (!job.wanted()) return undefined;
  }
  if (!job.wanted()) return undefined;
  if (joined) return new Encoded(Buffer.concat(parts), contentType ?? type);
  const array = Buffer.concat([Buffer.from('['), Buffer.concat(parts).subarray(1), Buffer.from(']')]);
  return new Encoded(array, contentType ?? JSON_TYPE);
}
