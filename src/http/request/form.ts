import { randomBytes } from 'node:crypto';
import { parse } from 'node:querystring';
import { charsetOf, withoutBom } from '../../wire/encodings.js';
import { Failure } from '../../wire/errors.js';
import { parseHeaderList } from './header-list.js';

export const MULTIPART_TYPE = 'multipart/form-data';

/** A malformed form has a `failure`, as well as the fields that a worker's more lenient parser could still find. */
export interface Form {
  fields: [name: string, value: string | { name: string; size: number }][];
  failure?: Failure;
}

/** A form that the client read from a file can start with a byte-order mark, which may be percent-encoded. */
const FORM_BOM = /^(\uFEFF|%EF%BB%BF)/i;
/** An escape and the ASCII after it. In a charset such as Shift JIS, a character's second byte may be unescaped. */
const ESCAPED_TEXT = /%[\da-f]{2}[ -~]*/gi;
const ESCAPE = /%([\da-f]{2})/gi;

const bytesOf = (escaped: string): Buffer =>
  Buffer.from(
    escaped.replace(ESCAPE, (_escape, hex: string) => String.fromCharCode(Number.parseInt(hex, 16))),
    'latin1',
  );

export function parseUrlEncoded(text: string, contentType: string): Form {
  const named = charsetOf(contentType);
  // The percent-escapes of a UTF-16 form are in UTF-8. The pattern matches the aliases of UTF-16 too.
  const charset = named === undefined || /^(utf-16|ucs-2|iso-10646|(cs)?unicode)/i.test(named) ? 'UTF-8' : named;
  let failure: Failure | undefined;
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  function decode(escaped: string): string {
    const bytes = bytesOf(escaped);
    try {
      if (failure) return bytes.toString();
      decoder ??= new TextDecoder(charset, { fatal: true, ignoreBOM: true });
      return decoder.decode(bytes, { stream: true }) + decoder.decode();
    } catch (cause) {
      const message = `the form has percent-escapes that are not valid ${charset}; check its charset`;
      failure = new Failure('INVALID_REQUEST', message, { cause });
      return bytes.toString();
    }
  }
  const parsed = parse(text.replace(FORM_BOM, ''), '&', '=', {
    maxKeys: 0,
    decodeURIComponent: (part) => part.replace(ESCAPED_TEXT, decode),
  });
  const fields: Form['fields'] = [];
  for (const [name, values = []] of Object.entries(parsed)) {
    for (const value of Array.isArray(values) ? values : [values]) fields.push([name, value]);
  }
  return { fields, failure };
}

export async function parseMultipart(body: Buffer, contentType: string): Promise<Form> {
  try {
    const [bytes, type] = withLongBoundary(withoutBom(body), contentType);
    return {
      fields: [...(await new Response(new Uint8Array(bytes), { headers: { 'content-type': type } }).formData())],
    };
  } catch (cause) {
    return { fields: [], failure: new Failure('INVALID_REQUEST', 'the body is not a valid multipart form', { cause }) };
  }
}

/** Replaces a short boundary: Node's parser refuses a form if the boundary occurs in a value, even in mid-line. */
function withLongBoundary(body: Buffer, contentType: string): [body: Buffer, contentType: string] {
  const boundary = parseHeaderList(contentType)[0]?.find(([name]) => name === 'boundary')?.[1];
  if (!boundary || boundary.length >= 16) return [body, contentType];
  const long = randomBytes(8).toString('hex');
  const text = `\r\n${body.toString('latin1')}`.replaceAll(`\r\n--${boundary}`, `\r\n--${long}`);
  return [Buffer.from(text.slice(2), 'latin1'), `${MULTIPART_TYPE}; boundary=${long}`];
}
