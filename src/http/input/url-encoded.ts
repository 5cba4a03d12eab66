import { parse } from 'node:querystring';
import { charsetOf, toUtf8 } from '../../wire/encodings.js';
import { Failure } from '../../wire/errors.js';
import { FORM_BOM } from '../request/body-fields.js';

/** In a charset such as Shift JIS, the second byte of a character may be sent as a plain letter. */
const ESCAPED_TEXT = /%[\da-f]{2}[ -~]*/gi;
const ESCAPE = /%([\da-f]{2})/gi;

const bytesOf = (escaped: string): Buffer =>
  Buffer.from(
    escaped.replace(ESCAPE, (_escape, hex: string) => String.fromCharCode(Number.parseInt(hex, 16))),
    'latin1',
  );

/** Throws if the form's bytes or its percent-escapes are not valid in its charset. */
export function readUrlEncoded(body: Buffer, contentType: string): Record<string, unknown> {
  const text = toUtf8(body, contentType).toString().replace(FORM_BOM, '');
  const named = charsetOf(contentType);
  // A form in UTF-16 has its escapes in UTF-8.
  const charset = named === undefined || /^utf-16/i.test(named) ? 'UTF-8' : named;
  let cause: unknown;
  let decoder: InstanceType<typeof TextDecoder> | undefined;
  function decode(escaped: string): string {
    if (cause) return '';
    try {
      decoder ??= new TextDecoder(charset, { fatal: true, ignoreBOM: true });
      return decoder.decode(bytesOf(escaped), { stream: true }) + decoder.decode();
    } catch (error) {
      // Node's parser would swallow the error and decode the text loosely.
      cause = error;
      return '';
    }
  }
  const fields = parse(text, '&', '=', {
    maxKeys: 0,
    decodeURIComponent: (part) => part.replace(ESCAPED_TEXT, decode),
  });
  if (!cause) return { ...fields };
  const message = `the form has percent-escapes that are not valid ${charset}; check its charset`;
  throw new Failure('INVALID_REQUEST', message, { cause });
}
