import { createReadStream } from 'node:fs';
import { defineContract, reply } from 'stashbridge';
import { describe, expect, test, vi } from 'vitest';
import { z } from 'zod';
import { OneReplyResponder } from '../../../src/worker/replies/one-reply.js';
import { OneWayResponder } from '../../../src/worker/replies/one-way.js';
import { failure, gate, next, pair, recordingLogger, unique } from '../../support/fixtures.js';

const url = `memory://${unique()}`;

/** A worker with one slot, whose handler does `act` for a message without a body. */
const setUp = (act, logger = false) =>
  pair(url, (body) => body ?? act(), { handle: { concurrency: 1 }, worker: { logger } });

function revokedProxy() {
  const { proxy, revoke } = Proxy.revocable({}, {});
  revoke();
  return proxy;
}

describe.each([
  ['a thrown value that cannot be inspected', () => Promise.reject(revokedProxy())],
  [
    'a fault in sending the reply',
    () => {
      for (const { prototype } of [OneReplyResponder, OneWayResponder]) {
        vi.spyOn(prototype, 'finish').mockImplementationOnce(() => {
          throw new Error('a fault');
        });
      }
    },
  ],
])('%s', (_name, act) => {
  test('fails its call, is logged, and frees its slot', async () => {
    const logger = recordingLogger();
    const { bridge, queue } = await setUp(act, logger);
    expect((await failure(bridge.call(queue))).remote.code).toBe('INTERNAL');
    expect(logger.lines).toMatchObject([{ level: 'error', queue, err: expect.any(Error) }]);
    expect(await bridge.call(queue, 'alive')).toBe('alive');
  });

  test('parks its one-way message', async () => {
    const { bridge, worker, queue } = await setUp(act);
    const [parked] = await Promise.all([next(worker, 'parked'), bridge.send(queue)]);
    expect(parked).toMatchObject({ kept: true, reason: expect.stringContaining('500 INTERNAL') });
    vi.restoreAllMocks();
    expect(await bridge.call(queue, 'alive')).toBe('alive');
  });
});

test('a one-way message is parked with its status, whatever its error body holds', async () => {
  const error = { code: { toString: 1 }, message: { toString: 1 } };
  const { bridge, worker, queue } = await setUp(() => reply({ error }, { status: 404 }));
  const [parked] = await Promise.all([next(worker, 'parked'), bridge.send(queue)]);
  expect(parked.reason).toContain('404 REMOTE');
});

test.each([
  ['call', (stream) => reply(stream, { headers: { 'x-sb-reserved': 1 } })],
  ['send', (stream) => ({ stream })],
])('%s: the error of a returned stream that is never read does not end the process', async (method, wrap) => {
  const closed = gate();
  let stream;
  const { bridge, queue } = await setUp(() => {
    stream = createReadStream('no such file').on('close', closed.open);
    return wrap(stream);
  });
  await Promise.allSettled([bridge[method](queue), closed]);
  expect(stream.listenerCount('error')).toBeGreaterThan(0);
  expect(await bridge.call(queue, 'alive')).toBe('alive');
});

test("the getters of a one-way message's result do not run", async () => {
  const get = vi.fn();
  const { bridge, worker, queue } = await setUp(() => Object.defineProperty({}, 'lazy', { get, enumerable: true }));
  await Promise.all([next(worker, 'request'), bridge.send(queue)]);
  expect(get).not.toHaveBeenCalled();
});

test("under a contract, the caller is not told what a reply's toJSON threw", async () => {
  const { bridge, worker } = await setUp();
  const contract = defineContract(unique(), { request: z.any(), reply: z.any() });
  const toJSON = () => {
    throw new Error('a secret');
  };
  await worker.handle(contract, () => ({ tags: new Set(), other: { toJSON } })).start();
  const { message, remote } = await failure(bridge.call(contract));
  expect([remote.code, message]).toEqual(['BAD_REPLY', expect.not.stringContaining('a secret')]);
});
