import { ReadStream } from 'node:fs';
import { Stream } from 'node:stream';
import { isGeneratorObject } from 'node:util/types';
import { isRecord } from '../base/options.js';
import { ignore } from '../base/time.js';

/** Used in place of `instanceof`, because reading the globals FormData and Response makes Node load all of fetch. */
export const tagOf = (value: unknown): string =>
  String((value as { [Symbol.toStringTag]?: unknown } | undefined)?.[Symbol.toStringTag]);

export const isAsyncIterable = (value: unknown): value is AsyncIterable<unknown> =>
  typeof value === 'object' && value !== null && Symbol.asyncIterator in value;

/** A Node stream, a web stream or an async generator. Other async iterables, such as an SDK's page, count as data. */
export const isStream = (value: unknown): value is AsyncIterable<unknown> =>
  isAsyncIterable(value) && ('pipe' in value || 'pipeTo' in value || isGeneratorObject(value));

export const isWebBody = (value: unknown): value is Blob | FormData | Response =>
  typeof value === 'object' && value !== null && /^(Blob|File|FormData|Response)$/.test(tagOf(value));

/**
 * Adds an `error` listener to `value`, or to each of its members, that is a Node stream. Without a listener, an error
 * on a stream that nobody is reading would crash the process. Whoever reads the stream later still gets the error.
 */
export function muteErrors(value: unknown): void {
  const hasMembers = isRecord(value) && !(value instanceof Stream) && !ArrayBuffer.isView(value);
  // Descriptors are read so that no getter runs.
  const members = hasMembers ? Object.values(Object.getOwnPropertyDescriptors(value)) : [{ value }];
  for (const member of members) if (member.value instanceof Stream) member.value.on('error', ignore);
}

/** Disposes of a stream that will never be read. Only a file stream is closed, since a socket may still be in use. */
export function discard(value: unknown): void {
  muteErrors(value);
  if (value instanceof ReadStream) value.destroy();
}
