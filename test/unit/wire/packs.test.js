import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  decodePack,
  encodePack,
  newPackReaderName,
  packedSize,
  readsPacks,
} from '../../../src/transport/packs/format.js';

const MARK = 'x-sb-pack';
const delivered = (pack, more) => ({ ...pack, tag: 1, redelivered: false, expiration: '9', ...more });
const bytes = fc.uint8Array().map((array) => Buffer.from(array));
const message = fc.record({
  correlationId: fc.string({ unit: 'grapheme', maxLength: 10 }),
  body: bytes,
  contentType: fc.constantFrom(undefined, 'application/json', 'text/plain'),
  expiration: fc.option(fc.nat().map(String), { nil: undefined }),
  headers: fc.dictionary(
    fc.constantFrom('a', 'é', 'x-sb-reply-status'),
    fc.oneof(fc.string({ unit: 'grapheme' }), fc.integer(), fc.boolean()),
    { noNullPrototype: true },
  ),
});
const messages = fc.array(message, { minLength: 1 });
const options = { seed: 15, numRuns: 100 };

/** Pack format 1. Every later release must read and write these bytes alike. */
const FIXTURE = 'SBP1\0\0\0\x4c["a",2,0,5000,1800000000000,null,"b",2,"text/plain",4000,null,{"lang":"fr"}]{}hi';

test('pack format 1 keeps its bytes', () => {
  const items = [
    {
      correlationId: 'a',
      body: Buffer.from('{}'),
      contentType: 'application/json',
      expiration: '5000',
      headers: { 'x-sb-deadline': 1_800_000_000_000 },
    },
    {
      correlationId: 'b',
      body: Buffer.from('hi'),
      contentType: 'text/plain',
      expiration: '4000',
      headers: { lang: 'fr' },
    },
  ];
  expect(encodePack(items, MARK).body.toString('latin1')).toBe(FIXTURE);
  expect(decodePack(delivered({ body: Buffer.from(FIXTURE), headers: { [MARK]: 1 } }), MARK)).toMatchObject(items);
});

test('messages come out of a pack as they went in', () => {
  fc.assert(
    fc.property(
      messages,
      (items) => void expect(decodePack(delivered(encodePack(items, MARK)), MARK)).toMatchObject(items),
    ),
    options,
  );
});

test('a pack that is cut short, lengthened or of another version gives nothing', () => {
  fc.assert(
    fc.property(messages, fc.nat(), (items, cut) => {
      const pack = encodePack(items, MARK);
      const changes = [
        { body: pack.body.subarray(0, cut % pack.body.length) },
        { body: Buffer.concat([pack.body, Buffer.of(0)]) },
        { headers: { [MARK]: 2 } },
      ];
      for (const change of changes) expect(decodePack(delivered(pack, change), MARK)).toBeUndefined();
    }),
    options,
  );
});

test("a dead-lettered pack's requests lose their expiration and get its history", () => {
  const pack = encodePack([{ correlationId: 'a', body: Buffer.alloc(0), expiration: '5' }], MARK);
  const [item] = decodePack(
    delivered(pack, { expiration: undefined, headers: { ...pack.headers, 'x-death': [] } }),
    MARK,
  );
  expect([item.expiration, item.headers]).toEqual([undefined, { 'x-death': [] }]);
});

test.each([
  { body: Buffer.alloc(5000) },
  { priority: 1 },
  { persistent: true },
  { binaryId: Buffer.of(255) },
  { headers: { 'x-sb-accept': 'stream' } },
  { headers: { 'x-sb-reply-kind': 'item' } },
  { headers: { key: Buffer.of(1) } },
  { headers: { long: 'x'.repeat(2000) } },
])('a message that a pack would change is not packed (%#)', (change) => {
  const plain = { correlationId: 'a', body: Buffer.of(1) };
  expect([packedSize(plain) > 0, packedSize({ ...plain, ...change })]).toEqual([true, 0]);
});

test("an older bridge's reply queue is never taken for one that reads packs", () => {
  expect(readsPacks(newPackReaderName())).toBe(true);
  expect(readsPacks('stashbridge.replies.5b9ac001-0000-4000-8000-000000000000')).toBe(false);
});
