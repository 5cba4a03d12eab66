import { ReplyError } from 'stashbridge';
import { expect, test, vi } from 'vitest';
import { failure, next, pair, workerOn } from '../../support/fixtures.js';

const withRetry = (handler, retry) => pair('memory://', handler, { handle: { retry } });
const failing = (error) => vi.fn(() => Promise.reject(error));

test('a handler runs again until it succeeds', async () => {
  const handler = vi
    .fn(() => 'ok')
    .mockRejectedValueOnce(new Error('a'))
    .mockReturnValueOnce(new Error('b'));
  const { bridge, queue } = await withRetry(handler, { attempts: 3, delay: 1 });
  expect(await bridge.call(queue)).toBe('ok');
});

test.each([
  [new ReplyError('down', { status: 503 }), { attempts: 3, delay: 1 }, 3],
  [new ReplyError('wrong', { status: 422 }), { attempts: 3, delay: 1 }, 1],
  [new ReplyError('no time for the wait', { status: 503 }), { attempts: 3, delay: 60_000 }, 1],
])('the caller gets the last failure: %s', async (error, retry, runs) => {
  const handler = failing(error);
  const { bridge, queue } = await withRetry(handler, retry);
  expect((await failure(bridge.call(queue))).status).toBe(error.status);
  expect(handler).toHaveBeenCalledTimes(runs);
});

test('a caller that gives up ends the wait', async () => {
  const handler = failing(new Error('down'));
  const { bridge, worker, queue } = await withRetry(handler, { attempts: 3, delay: 10_000 });
  const controller = new AbortController();
  void failure(bridge.call(queue, 1, { signal: controller.signal }));
  await expect.poll(() => handler).toHaveBeenCalled();
  controller.abort();
  expect((await next(worker, 'request')).outcome).toBe('cancelled');
  expect(handler).toHaveBeenCalledOnce();
});

test('a sent message is parked only after its last attempt', async () => {
  const handler = failing(new Error('down'));
  const { bridge, worker, queue } = await withRetry(handler, { attempts: 4, delay: 1 });
  await Promise.all([next(worker, 'parked'), bridge.send(queue)]);
  expect(handler).toHaveBeenCalledTimes(4);
});

test.each([3, {}, { attempts: 0 }, { attempts: 2, wait: 1 }])('retry: %j is refused', (retry) => {
  expect(() => workerOn('memory://').handle('q', () => {}, { retry })).toThrow(/option "retry"/);
});

test.each([
  ['JSON', { order: { items: [1, 2] } }, (body) => body.order.items.shift()],
  ['bytes', Buffer.from([1, 2]), (body) => body[0]++],
  ['a field named __proto__', JSON.parse('{"__proto__":{"n":1}}'), (body) => Object.values(body)[0].n++],
])('each run gets the body as it was sent, whatever a failed run did to it: %s', async (_name, sent, take) => {
  const taken = [];
  const handler = (body) => {
    if (taken.push(take(body)) < 3) throw new Error('down');
  };
  const { bridge, queue } = await withRetry(handler, { attempts: 3, delay: 1 });
  await bridge.call(queue, sent);
  expect(taken).toEqual([1, 1, 1]);
});

test("a parked message's reason has the error without credentials, and a caller's reply stays generic", async () => {
  const error = new TypeError('no amqp://ann:p@s/s@db.test/a or https://api.test/b?token=secret');
  const { bridge, worker, queue } = await withRetry(failing(error), { attempts: 2, delay: 1 });
  const [{ reason }] = await Promise.all([next(worker, 'parked'), bridge.send(queue)]);
  expect(reason).toContain('500 INTERNAL: TypeError: no amqp://db.test/a or https://api.test/b');
  expect(reason).not.toContain('secret');
  expect((await failure(bridge.call(queue))).message).not.toMatch(/TypeError|db\.test/);
});
