import { validateHeaderValue } from 'node:http';
import fc from 'fast-check';
import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { createAuthenticate } from '../../../src/gateway/server/auth.js';
import { fieldsOf } from '../../../src/http/request/body-fields.js';
import { parseHeaderList } from '../../../src/http/request/header-list.js';
import { idempotencyKeyOf, preferencesOf, wantsEvents } from '../../../src/http/request/preferences.js';
import { encodeHeaderValue } from '../../../src/http/response/header-values.js';
import { ReplyError } from '../../../src/wire/errors.js';
import { recordingLogger } from '../../support/fixtures.js';
import { HOSTS, send } from '../../support/http.js';

const options = { seed: 10, numRuns: 1000 };
const bytes = fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array));
const latin1 = bytes.map((buffer) => buffer.toString('latin1'));

/** Arbitrary bytes among the words of a grammar, so that a parser gets past its first step. */
const around = (...words) =>
  fc
    .array(fc.oneof(latin1, fc.constantFrom(...'",;=\\ %*'), { arbitrary: fc.constantFrom(...words), weight: 3 }))
    .map((parts) => parts.join(''));

const prefer = around('wait=', 'respond-async', '0', '1.5', '9'.repeat(400), '-1', ',');
const accept = around('text/event-stream', '*/*', ';q=', '0', '0.5', 'NaN', ',');
const key = around('"', 'key', 'k'.repeat(250));
const contentType = around(
  'application/json',
  'text/plain',
  'multipart/form-data',
  ';charset=',
  'utf-16',
  ';boundary=',
);

test('a header list always parses, and quoted text comes back whole', () => {
  const property = fc.property(around('a', '"'), latin1, (header, text) => {
    for (const pair of parseHeaderList(header).flat()) expect(pair).toEqual([expect.any(String), expect.any(String)]);
    const quoted = text.replace(/["\\]/g, '\\$&');
    expect(parseHeaderList(`A="${quoted}", b`)).toEqual([[['a', text.trim()]], [['b', '']]]);
  });
  fc.assert(property, options);
});

test('Prefer gives no wait or one that is not negative', () => {
  const property = fc.property(prefer, (header) => {
    const { respondAsync, wait = 0 } = preferencesOf({ headers: { prefer: header } });
    expect(wait).toBeGreaterThanOrEqual(0);
    if (respondAsync) expect(header.replace(/["\\]/g, '')).toMatch(/respond-async/i);
  });
  fc.assert(property, options);
});

test('Accept asks for events only if it names them', () => {
  const property = fc.property(accept, (header) => {
    const named = /text\/event-stream/i.test(header);
    expect(named ? [true, false] : [false]).toContain(wantsEvents({ headers: { accept: header } }));
  });
  fc.assert(property, options);
});

test('an Idempotency-Key is printable or gets a 400', () => {
  const property = fc.property(key, (header) => {
    let result;
    try {
      result = idempotencyKeyOf({ headers: { 'idempotency-key': header } }, true);
    } catch (error) {
      expect([error instanceof ReplyError, error.status]).toEqual([true, 400]);
      return;
    }
    expect(result).toMatch(/^[ -~]{1,255}$/);
    expect([result, `"${result}"`]).toContain(header);
  });
  fc.assert(property, options);
});

test('an Authorization that we did not sign gets a 401', async () => {
  const authenticate = createAuthenticate({ secret: 's'.repeat(32) });
  const json = fc.oneof(fc.json(), fc.constantFrom('{"alg":"HS256"}', '{"alg":"none"}', '{"sub":"a"}'));
  const part = fc.oneof(bytes, json).map((content) => Buffer.from(content).toString('base64url'));
  const token = fc.tuple(part, part, part).map((parts) => `Bearer ${parts.join('.')}`);
  const property = fc.asyncProperty(fc.oneof(around('Bearer ', '.'), token), async (header) => {
    expect(await authenticate(header, recordingLogger())).toMatchObject({ status: 401 });
  });
  await fc.assert(property, options);
});

test("a worker's header value becomes one that HTTP can carry, or is refused", () => {
  const name = fc.constantFrom('content-disposition', 'content-type', 'link', 'location', 'etag');
  const text = around('attachment', '; filename=', '; title*=', "utf-8''", '; anchor=', '<', '>', '城', 'é', '\ud800');
  const printable = text.map((value) => value.replace(/[^ -~\x80-\uffff]/g, ''));
  const property = fc.property(name, fc.oneof(bytes, text, printable), (header, value) => {
    let encoded;
    try {
      encoded = encodeHeaderValue(header, value);
    } catch (error) {
      expect(error).toBeInstanceOf(TypeError);
      return;
    }
    validateHeaderValue(header, encoded);
  });
  fc.assert(property, options);
});

test('any body under any content type gives only the fields that were asked for', async () => {
  const body = around('{', '}', '[', ']', '"id"', ':', 'id=', '&', '7').map((text) => Buffer.from(text, 'latin1'));
  const type = fc.oneof(contentType, fc.constant('application/x-www-form-urlencoded'));
  const property = fc.asyncProperty(body, type, async (content, given) => {
    for (const [name] of await fieldsOf({ body: content, contentType: given }, ['id'])) expect(name).toBe('id');
  });
  await fc.assert(property, options);
});

test.each(HOSTS.filter(([name]) => !name.includes('parsers')))('no request gets a 5xx, on %s', async (_name, host) => {
  const { url } = await host(() => reply('ok'), { async: true, idempotency: true });
  // Node's client refuses to send control characters, as its server refuses to read them.
  const sendable = (values) => values.map((value) => value.replace(/[^\t -~\x80-\xff]/g, ''));
  const given = {
    prefer,
    accept,
    'idempotency-key': key,
    'content-type': contentType,
    'content-encoding': around('gzip', 'br', 'identity'),
    'accept-language': latin1,
    traceparent: around('00-', '0'.repeat(32), '-01'),
  };
  const headers = fc.record(Object.fromEntries(Object.entries(given).map(([name, each]) => [name, sendable(each)])), {
    requiredKeys: [],
  });
  const query = around('a', '&', '[', ']', '__proto__', 'toString', '%ff', '%00').map((text) =>
    text.replace(/[^!-~]|#/g, (char) => `%${char.charCodeAt(0).toString(16).padStart(2, '0')}`),
  );
  const body = fc.option(fc.oneof(bytes, fc.json()), { nil: undefined, freq: 2 });
  const request = fc.record({ method: fc.constantFrom('POST', 'DELETE'), headers, body });
  const property = fc.asyncProperty(query, request, async (search, each) => {
    const { status, body: answer } = await send(`${url}/users/7?${search}`, each);
    expect([200, 202, 400, 409, 422], answer).toContain(status);
  });
  await fc.assert(property, { ...options, numRuns: 300 });
});
