import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeBody } from '../../../src/wire/body.js';
import { decodeControl } from '../../../src/wire/control.js';
import { patternKey, readNestFrame } from '../../../src/wire/dialects/nest.js';
import { Failure } from '../../../src/wire/errors.js';
import { checkNesting } from '../../../src/wire/json.js';
import { checkReply } from '../../../src/wire/reply.js';

const holds = (arbitrary, check) =>
  fc.assert(
    fc.property(arbitrary, (value) => void check(value)),
    { seed: 10, numRuns: 1000 },
  );
const key = fc.constantFrom(
  ...'cancel clock credit id upTo question now err response isDisposed status code message error toString valueOf __proto__'.split(
    ' ',
  ),
);
const { value } = fc.letrec((tie) => ({
  value: fc.oneof({ maxDepth: 3 }, fc.jsonValue({ maxDepth: 1 }), fc.dictionary(key, tie('value'), { maxKeys: 4 })),
}));
const bytes = fc.oneof(fc.uint8Array(), value.map(JSON.stringify)).map((each) => Buffer.from(each));
const label = (...likely) => fc.option(fc.oneof(fc.string(), fc.constantFrom(...likely)), { nil: undefined });
const content = fc.record({
  body: bytes,
  contentType: label('application/json', 'text/plain; charset=utf-16', 'text/csv;charset=nope'),
  contentEncoding: label('gzip', 'br, br', 'gzip:UTF-8', 'Shift_JIS', 'zip', 'replacement'),
});

function succeedsOrRefuses(parse) {
  try {
    parse();
  } catch (thrown) {
    expect(thrown).toBeInstanceOf(Failure);
  }
}

test('any bytes are a control message with well-formed parts, or none', () => {
  holds(bytes, (body) => {
    const { cancel = {}, clock, credit } = decodeControl({ body });
    expect([...Object.values(cancel), clock?.now ?? 0, credit?.upTo ?? 0].every(Number.isFinite)).toBe(true);
  });
});

test("any value is one of Nest's frames, and has a pattern key", () => {
  holds(value, (envelope) => {
    const { failure = { status: 400, code: '', message: '' } } = readNestFrame(envelope);
    expect([failure.status >= 400, typeof failure.code, typeof failure.message]).toEqual([true, 'string', 'string']);
    for (const pattern of [envelope, JSON.stringify(envelope)]) expect(patternKey(pattern)).toBeTypeOf('string');
  });
});

test('any body and any reply is read or refused', () => {
  holds(fc.tuple(content, fc.oneof(value, fc.constant(500))), ([message, status]) => {
    succeedsOrRefuses(() => decodeBody(message, 1000));
    succeedsOrRefuses(() =>
      checkReply(
        { ...message, headers: { 'x-sb-reply-status': status } },
        { maxBodyBytes: 1000, maxReplyBytes: Infinity },
      ),
    );
  });
});

test('the nesting check counts what JSON.parse would', () => {
  const around = (depth, text) => Buffer.from(`[${JSON.stringify(text)},`.repeat(depth) + 0 + ']'.repeat(depth));
  holds(fc.string({ unit: fc.constantFrom(...'"\\[]{}é') }), (text) => {
    checkNesting(around(1000, text));
    expect(() => checkNesting(around(1001, text))).toThrow();
  });
});
