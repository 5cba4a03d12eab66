import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Upload } from '../../../src/http/request/upload.js';
import { UploadBudget } from '../../../src/http/request/upload-budget.js';

const [KiB, MiB] = [1024, 1024 * 1024];
const CHUNK = Buffer.alloc(64 * KiB);
let budget;

beforeEach(() => {
  vi.useFakeTimers();
  budget = new UploadBudget(4 * MiB);
});
afterEach(() => vi.useRealTimers());

/** A client whose `send` stops when it is paused, as TCP would make it. */
function client(length) {
  const request = {
    paused: false,
    readBody() {},
    pauseBody: () => Object.assign(request, { paused: true }),
    resumeBody: () => Object.assign(request, { paused: false }),
    send(upTo) {
      while (!request.paused && request.sent < upTo) {
        request.sent += CHUNK.length;
        upload.write(CHUNK);
      }
      return request;
    },
    sent: 0,
  };
  const upload = new Upload(request, length, 4 * MiB, budget);
  upload.read().then(
    (body) => Object.assign(request, { outcome: body.length }),
    (failure) => Object.assign(request, { outcome: failure.code, failure }),
  );
  return Object.assign(request, { upload });
}

const many = (count, length) => Array.from({ length: count }, () => client(length));
const hung = (count) => many(count, 4 * MiB).map((each) => each.send(4 * MiB - CHUNK.length));

test.each([4 * MiB, undefined])('bodies that together exceed the budget all finish (length %s)', async (length) => {
  const clients = many(100, length);
  const unfinished = new Set(clients);
  for (let round = 0; round < 1000; round++) {
    for (const each of unfinished) {
      if (each.send(each.sent + 1).sent === 4 * MiB && unfinished.delete(each)) each.upload.end();
    }
    expect([...unfinished].reduce((sum, { sent }) => sum + sent, 0)).toBeLessThanOrEqual(128 * MiB);
  }
  await vi.advanceTimersByTimeAsync(0);
  expect(clients.map(({ outcome }) => outcome)).toEqual(clients.map(() => 4 * MiB));
});

test('a stalled body is left alone while nobody waits', async () => {
  const clients = hung(20);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(clients.filter(({ outcome, paused }) => outcome || paused)).toEqual([]);
});

test('a modest body gets the room of a stalled one, ahead of larger ones that came before it', async () => {
  const clients = hung(200);
  const modest = client(MiB).send(MiB);
  expect(modest.paused).toBe(true);
  await vi.advanceTimersByTimeAsync(2500);
  expect(modest.send(MiB).sent).toBe(MiB);
  expect(clients.find(({ failure }) => failure).failure).toMatchObject({
    code: 'OVERLOADED',
    details: { retryAfter: 1000 },
  });
});

test('a body that keeps coming keeps its room, and one that waits for ten seconds is refused', async () => {
  hung(8);
  const clients = many(17, 4 * MiB).map((each) => each.send(MiB + 1));
  for (let second = 0; second < 11; second++) {
    for (const each of clients) each.send(each.sent + 1);
    await vi.advanceTimersByTimeAsync(1000);
  }
  expect(clients.map(({ outcome }) => outcome)).toEqual([...Array(16), 'OVERLOADED']);
});

test('small bodies never wait, and the quietest are refused to make room for them', async () => {
  const clients = many(1100, 128 * KiB).map((each) => each.send(1));
  await vi.advanceTimersByTimeAsync(0);
  expect(clients.some(({ paused }) => paused)).toBe(false);
  expect(clients.map(({ outcome }) => outcome)).toEqual([...Array(76).fill('OVERLOADED'), ...Array(1024)]);
});

test('clients that leave give their room back', () => {
  for (const { upload } of hung(400)) upload.abort();
  expect(hung(24).some(({ paused }) => paused)).toBe(false);
});

test('a body in many short chunks is put together in order', async () => {
  const bytes = Buffer.from(Array.from({ length: 20_000 }, (_, n) => n % 251));
  const upload = new Upload({ readBody() {} }, undefined, MiB, budget);
  const body = upload.read();
  for (const byte of bytes) upload.write(Buffer.from([byte]));
  upload.end();
  expect((await body).equals(bytes)).toBe(true);
});
