import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { BYTES_TYPE, Encoded, encodeBody, isJsonType, JSON_TYPE, mediaType } from '../../wire/body.js';
import { decompress, encodingNames, isCompression, tooLarge, toUtf8, withoutBom } from '../../wire/encodings.js';
import { Failure } from '../../wire/errors.js';
import { parseJson } from '../../wire/json.js';
import { isShortString } from '../../wire/target.js';

export function hasBody(headers: IncomingHttpHeaders): boolean {
  return headers['transfer-encoding'] !== undefined || Number(headers['content-length']) > 0;
}

function contentTypeOf(headers: IncomingHttpHeaders): string {
  const contentType = headers['content-type'] || BYTES_TYPE;
  if (!isShortString(contentType)) throw new Failure('INVALID_REQUEST', 'the Content-Type is longer than 255 bytes');
  return contentType;
}

/** Resolves to `undefined` if the body is empty. Rejects with a Failure. */
export async function readBody(req: IncomingMessage, maxBodyBytes: number): Promise<Encoded | undefined> {
  const contentType = contentTypeOf(req.headers);
  const contentEncoding = req.headers['content-encoding'];
  // HTTP lists the compressions in the order in which they were applied.
  const compressions = contentEncoding ? encodingNames(contentEncoding).reverse() : [];
  if (!compressions.every(isCompression)) {
    throw new Failure('INVALID_REQUEST', 'the Content-Encoding must be gzip, deflate, br or identity');
  }
  if (Number(req.headers['content-length']) > maxBodyBytes) throw tooLarge(maxBodyBytes);
  const body = await collect(req, maxBodyBytes);
  return body.length === 0 ? undefined : checked(decompress(body, compressions, maxBodyBytes), contentType);
}

/** JSON is checked and made plain UTF-8 under the one content type that every worker knows; it is never rewritten. */
function checked(body: Buffer, contentType: string): Encoded {
  const type = mediaType(contentType);
  if (!isJsonType(type)) return new Encoded(body, contentType);
  const utf8 = withoutBom(toUtf8(body, contentType));
  parseJson(utf8);
  return new Encoded(utf8, type);
}

/** The body that a parser has read already. */
export function recoverBody(parsed: unknown, headers: IncomingHttpHeaders): Encoded {
  const contentType = contentTypeOf(headers);
  if (parsed === undefined) throw new Error('rpc: a middleware has read the request body without setting req.body');
  if (Buffer.isBuffer(parsed)) return checked(parsed, contentType);
  const type = mediaType(contentType);
  if (typeof parsed === 'string' && !isJsonType(type)) return new Encoded(Buffer.from(parsed), type);
  return new Encoded(encodeBody(typeof parsed === 'string' ? JSON.stringify(parsed) : parsed).body, JSON_TYPE);
}

function collect(req: IncomingMessage, maxBodyBytes: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    let chunks: Buffer[] = [];
    let size = 0;
    const onData = (chunk: Buffer): void => {
      size += chunk.length;
      if (size <= maxBodyBytes) return void chunks.push(chunk);
      // The rest flows by unread, so that the client gets to see the answer.
      chunks = [];
      req.off('data', onData);
      reject(tooLarge(maxBodyBytes));
    };
    const onClose = (): void => {
      if (!req.readableEnded) reject(new Failure('ABORTED', 'the client left'));
    };
    if (req.destroyed) return onClose();
    req.on('data', onData).on('close', onClose);
    req.on('end', () => resolve(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks)));
  });
}
