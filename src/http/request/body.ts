import { isUtf8 } from 'node:buffer';
import { isRecord } from '../../base/options.js';
import { BYTES_TYPE, Encoded, encodeBody, isJsonType, JSON_TYPE, mediaType } from '../../wire/body.js';
import { decompress, encodingNames, isCompression, tooLarge, toUtf8, withoutBom } from '../../wire/encodings.js';
import { Failure, ReplyError } from '../../wire/errors.js';
import { parseJson, tryParseJson } from '../../wire/json.js';
import type { Content } from '../../wire/message.js';
import { isShortString } from '../../wire/target.js';
import type { HttpRequest, ParsedFile, RequestHeaders } from './request.js';
import { Upload } from './upload.js';
import type { UploadBudget } from './upload-budget.js';

function contentTypeOf(headers: RequestHeaders): string {
  const contentType = headers['content-type'] || BYTES_TYPE;
  if (!isShortString(contentType)) throw new Failure('INVALID_REQUEST', 'the Content-Type is longer than 255 bytes');
  return contentType;
}

/** Resolves to `undefined` if the body is empty. Rejects with a Failure. */
export async function readBody(
  request: HttpRequest,
  maxBodyBytes: number,
  budget: UploadBudget,
): Promise<Encoded | undefined> {
  const { headers } = request;
  const contentType = contentTypeOf(headers);
  const contentEncoding = headers['content-encoding'];
  // HTTP lists the compressions in the order in which they were applied.
  const compressions = contentEncoding ? encodingNames(contentEncoding).reverse() : [];
  if (!compressions.every(isCompression)) {
    throw new Failure('INVALID_REQUEST', 'the Content-Encoding must be gzip, deflate, br or identity');
  }
  const announced = Number(headers['content-length']);
  if (announced > maxBodyBytes) throw tooLarge(maxBodyBytes);
  const length = announced > 0 && headers['transfer-encoding'] === undefined ? announced : undefined;
  const body = await new Upload(request, length, maxBodyBytes, budget).read();
  return body.length === 0 ? undefined : checked(decompress(body, compressions, maxBodyBytes), contentType);
}

/** Validates a JSON body, converts it to UTF-8 and drops its content type's parameters. It is not re-serialised. */
function checked(body: Buffer, contentType: string): Encoded {
  const type = mediaType(contentType);
  if (!isJsonType(type)) return new Encoded(body, contentType);
  const utf8 = withoutBom(toUtf8(body, contentType));
  parseJson(utf8);
  return new Encoded(utf8, type);
}

/** Encodes a body again after a middleware has read and parsed it. */
export function recoverBody(request: HttpRequest): Encoded {
  const { parsedBody: parsed, headers } = request;
  const contentType = contentTypeOf(headers);
  const type = mediaType(contentType);
  if (type.startsWith('multipart/') && request.files?.some((file) => !isPassedOn(file, parsed))) {
    throw new ReplyError(
      'The form has a file, which a middleware has taken out of the body. To pass it on, the route needs a "request" function, or no upload middleware.',
      { status: 415, code: 'UNSUPPORTED_MEDIA_TYPE' },
    );
  }
  if (parsed === undefined) throw new Error('rpc: a middleware has read the request body without setting req.body');
  if (Buffer.isBuffer(parsed)) return checked(parsed, contentType);
  if (typeof parsed === 'string' && !isJsonType(type)) return new Encoded(Buffer.from(parsed), type);
  return new Encoded(encodeBody(typeof parsed === 'string' ? JSON.stringify(parsed) : parsed).body, JSON_TYPE);
}

/** Whether the parsed body has a value under the file's field name, or mentions the file's stored name or location. */
function isPassedOn({ fieldname, filename, path, location }: ParsedFile, body: unknown): boolean {
  if (!isRecord(body)) return false;
  const json = encodeBody(body).body.toString();
  const isNamed = (name: unknown): boolean =>
    typeof name === 'string' && json.includes(JSON.stringify(name).slice(1, -1));
  return body[String(fieldname)] !== undefined || [filename, path, location].some(isNamed);
}

/** Swaps re-serialised JSON for the client's original bytes, if the app kept them and has not changed the body. */
export function asSent(content: Content, { rawBody }: HttpRequest): Content {
  if (!Buffer.isBuffer(rawBody) || content.contentType !== JSON_TYPE || rawBody.equals(content.body)) return content;
  const unchanged = isUtf8(rawBody) && JSON.stringify(tryParseJson(rawBody)) === content.body.toString();
  return unchanged ? new Encoded(withoutBom(rawBody), JSON_TYPE) : content;
}
