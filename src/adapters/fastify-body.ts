import type { Http2ServerRequest } from 'node:http2';
import type { Readable } from 'node:stream';
import type { FastifyError, FastifyInstance, FastifyRequest, RouteOptions } from 'fastify';
import { LONG_NUMBER } from '../http/input/exact-numbers.js';
import { MAX_LOOSE_CHUNKS } from '../http/request/upload.js';
import { isJsonType, mediaType } from '../wire/body.js';
import { tooLarge } from '../wire/encodings.js';
import { Failure } from '../wire/errors.js';
import { tryParseJson } from '../wire/json.js';

interface Parser {
  fn?: { name: string };
}

const copies = new WeakMap<FastifyRequest, Buffer[]>();

/** Lets a route accept bodies that Fastify has no parser for, and keeps the raw bytes of JSON that Fastify parses. */
export function watchBodies(route: RouteOptions, instance: FastifyInstance): void {
  route.preParsing = [
    ...[route.preParsing ?? []].flat(),
    function stashbridgePreParsing(request, _reply, payload, done) {
      const contentType = request.headers['content-type'] ?? '';
      if (request.method === 'GET' || request.method === 'HEAD') return done(null, payload);
      const parser = parserOf(instance, contentType);
      // Fastify's default JSON parser refuses an empty body, which other frameworks treat as no body.
      const refusesEmpty = parser?.fn?.name === 'defaultJsonParser' && announcesNoBody(request);
      if (parser && !refusesEmpty) {
        if (isJsonType(mediaType(contentType))) keepCopy(request, payload);
      } else if (payload === request.raw && !route.schema?.body) {
        // If the route has a body schema, Fastify is left to refuse the body, which must not reach the worker
        // unchecked.
        skipParser(request);
      }
      done(null, payload);
      Reflect.deleteProperty(request, 'headers');
    },
  ];
}

/** Returns the raw bytes of the JSON body that Fastify parsed, and forgets the stored copy. */
export function takeCopy(request: FastifyRequest): Buffer | undefined {
  const chunks = copies.get(request);
  copies.delete(request);
  return chunks && Buffer.concat(chunks);
}

/** Returns the raw JSON if parsing may have rounded a number, unless a hook or schema has changed the body since. */
export function exactJsonOf(request: FastifyRequest, json: Buffer | undefined): Buffer | undefined {
  if (!json || !LONG_NUMBER.test(json.toString('latin1'))) return undefined;
  try {
    return JSON.stringify(tryParseJson(json)) === JSON.stringify(request.body) ? json : undefined;
  } catch {
    // `JSON.stringify` threw, so the app has changed the body by adding a value that JSON cannot hold.
    return undefined;
  }
}

/** Translates an error from Fastify's body parser into the Failure that the other adapters report. */
export function parserFailure(error: FastifyError, request: FastifyRequest): Failure | undefined {
  switch (error?.code) {
    case 'FST_ERR_CTP_BODY_TOO_LARGE':
      return tooLarge(request.routeOptions.bodyLimit);
    case 'FST_ERR_CTP_INVALID_JSON_BODY':
    case 'FST_ERR_CTP_EMPTY_JSON_BODY':
      return new Failure('INVALID_REQUEST', 'the body is not valid JSON');
    default:
      return undefined;
  }
}

/**
 * Reads Fastify's private parser table, because `hasContentTypeParser` overlooks parsers registered for a pattern. If
 * the table cannot be found, this assumes that there is a parser.
 */
function parserOf(instance: FastifyInstance, contentType: string): Parser | undefined {
  const key = Object.getOwnPropertySymbols(instance).find((each) => each.description === 'fastify.contentTypeParser');
  const table = key && (Reflect.get(instance, key) as { getParser?(contentType: string): Parser | undefined });
  return table?.getParser ? table.getParser(contentType) : {};
}

function announcesNoBody({ headers, raw }: FastifyRequest): boolean {
  if (headers['transfer-encoding'] !== undefined) return false;
  if (headers['content-length'] !== undefined) return Number(headers['content-length']) === 0;
  return raw.httpVersionMajor !== 2 || (raw as unknown as Http2ServerRequest).stream.endAfterHeaders;
}

/** Hides the body's headers for one read, in which Fastify chooses a parser, so the body is left for the route. */
function skipParser(request: FastifyRequest): void {
  const { 'content-type': _type, 'content-length': _length, 'transfer-encoding': _encoding, ...rest } = request.headers;
  Object.defineProperty(request, 'headers', {
    configurable: true,
    get() {
      Reflect.deleteProperty(request, 'headers');
      return rest;
    },
  });
}

function keepCopy(request: FastifyRequest, payload: Readable): void {
  const chunks: Buffer[] = [];
  let room = request.routeOptions.bodyLimit;
  let joined = 0;
  const stop = (): void => void payload.off('data', onData).off('end', stop);
  function onData(chunk: Buffer | string): void {
    room -= chunk.length;
    if (room < 0) {
      copies.delete(request);
      stop();
    } else if (chunks.push(typeof chunk === 'string' ? Buffer.from(chunk) : chunk) - joined >= MAX_LOOSE_CHUNKS) {
      joined = chunks.push(Buffer.concat(chunks.splice(joined)));
    }
  }
  copies.set(request, chunks);
  // Unlike `on('data')`, `prependListener` does not start the stream flowing before Fastify's parser listens.
  payload.prependListener('data', onData).on('end', stop);
}
