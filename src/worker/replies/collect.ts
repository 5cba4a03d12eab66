import { addAbortSignal, Readable } from 'node:stream';
import type { ReadableStream as WebStream } from 'node:stream/web';
import { nextTurn } from '../../base/turns.js';
import {
  BYTES_TYPE,
  checkBodySize,
  Encoded,
  encodeBody,
  isJsonType,
  JSON_TYPE,
  mediaType,
  TEXT_TYPE,
} from '../../wire/body.js';
import { Failure } from '../../wire/errors.js';
import { toJson } from '../../wire/json.js';
import { tagOf } from '../../wire/readable.js';
import type { Job } from '../job.js';

/** Reading yields to the event loop after this many items, because a generator that never waits would block it. */
export const PAUSE_EVERY = 32;

/** A JSON array of a handler's items. */
export class ItemList extends Encoded {}

/** Destroys a stream when its job stops. A stuck stream would keep its concurrency slot and its file or socket. */
export function stoppable(job: Job, items: AsyncIterable<unknown>): AsyncIterable<unknown> {
  if (items instanceof Readable) return addAbortSignal(job.signal, items);
  if (tagOf(items) !== 'ReadableStream') return items;
  return Readable.fromWeb(items as WebStream, { objectMode: !isByteStream(items), signal: job.signal });
}

function isByteStream(items: AsyncIterable<unknown>): boolean {
  if (items instanceof Readable) return !items.readableObjectMode;
  try {
    // Only a web stream of bytes supports a BYOB reader.
    (items as ReadableStream).getReader({ mode: 'byob' }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

/**
 * Reads a handler's items into one body. Bytes are concatenated, and so are strings if they come from a byte stream or
 * the handler set a content type. Other items become a JSON array. Resolves to `undefined` if the job was stopped.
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
  for await (const item of stoppable(job, items)) {
    const isBytes = ArrayBuffer.isView(item) || item instanceof ArrayBuffer;
    if (parts.length === 0) {
      joined ||= isBytes || (typeof item === 'string' && contentType !== undefined);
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
  return new ItemList(array, contentType ?? JSON_TYPE);
}
