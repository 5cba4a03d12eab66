import { isRecord } from '../../base/options.js';
import { FORM_TYPE, isJsonType, mediaType } from '../../wire/body.js';
import { toUtf8 } from '../../wire/encodings.js';
import { ReplyError } from '../../wire/errors.js';
import type { Content } from '../../wire/message.js';
import { type Form, MULTIPART_TYPE, parseMultipart, parseUrlEncoded } from '../request/form.js';
import type { HttpRequest } from '../request/request.js';
import { parseExactly } from './exact-numbers.js';

export type Fields = Record<string, unknown>;

/** Matches a field name that is really JSON: `curl -d` labels JSON as a form, so the JSON is parsed as a name. */
const JSON_AS_NAME = /^\s*(\{\s*("|\}\s*$)|\[\s*[{"])/;

const unsupported = (cause: string): ReplyError =>
  new ReplyError(`${cause}. This route takes a JSON object, a URL-encoded form or a multipart form without files.`, {
    status: 415,
    code: 'UNSUPPORTED_MEDIA_TYPE',
  });

type FormRequest = Pick<HttpRequest, 'headers'> & Partial<Pick<HttpRequest, 'files' | 'parsedBody'>>;

/** The media type that the client sent. `Content.contentType` says JSON once a middleware has parsed a form. */
const typeOf = ({ headers }: FormRequest): string => mediaType(headers['content-type'] ?? '');

export function isForm(request: FormRequest): boolean {
  const type = typeOf(request);
  return type === FORM_TYPE || type === MULTIPART_TYPE;
}

/** Throws a 415 unless the body is a JSON object. A body with a JSON type is already known to be valid JSON. */
export function readJsonFields(request: HttpRequest, content: Content): Fields {
  const type = typeOf(request);
  if (!isJsonType(type)) throw unsupported(type ? `The body is ${type}` : 'The body has no Content-Type');
  const value = parseExactly(content.body);
  if (isRecord(value)) return value;
  throw unsupported(`The JSON body is ${Array.isArray(value) ? 'a list' : 'a single value'}, not an object`);
}

/** A repeated field name gives an array of values. Rejects with a 415 if the form has a file. */
export async function readFormFields(request: FormRequest, { body, contentType = '' }: Content): Promise<Fields> {
  const type = mediaType(contentType);
  let fields: unknown;
  if (type === MULTIPART_TYPE) fields = textFieldsOf(await parseMultipart(body, request.headers['content-type'] ?? ''));
  else if (type === FORM_TYPE)
    fields = textFieldsOf(parseUrlEncoded(toUtf8(body, contentType).toString(), contentType));
  else {
    if (
      request.files?.length ||
      Object.values(request.parsedBody ?? {})
        .flat()
        .some(Buffer.isBuffer)
    ) {
      throw unsupported('The form has a file');
    }
    fields = parseExactly(body);
  }
  if (!isRecord(fields)) throw unsupported('The form has no named fields');
  if (Object.keys(fields).some((name) => JSON_AS_NAME.test(name))) {
    throw unsupported('The body is JSON, but its Content-Type says that it is a form; send application/json');
  }
  return fields;
}

function textFieldsOf({ fields, failure }: Form): Fields {
  if (failure) throw failure;
  const lists = new Map<string, string[]>();
  for (const [name, value] of fields) {
    if (typeof value === 'string') {
      const list = lists.get(name);
      if (list) list.push(value);
      else lists.set(name, [value]);
      // A file with no name and no content is ignored: a browser sends that for a file input that was left empty.
    } else if (value.name || value.size > 0) {
      throw unsupported(`The form's field ${JSON.stringify(name.slice(0, 128))} is a file`);
    }
  }
  return Object.fromEntries([...lists].map(([name, list]) => [name, list.length === 1 ? list[0] : list]));
}
