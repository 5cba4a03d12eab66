import { expect, test } from 'vitest';
import { failure, pair, recordingLogger, unique } from '../../support/fixtures.js';

test.each([
  [{ 'x-request-id': 'outer' }, (ctx) => ctx, 'outer'],
  [{ 'X-Request-ID': 'outer' }, (ctx) => ({ ctx, headers: { a: 1 } }), 'outer'],
  [{ 'x-request-id': 'outer' }, (ctx) => ({ ctx, headers: { 'X-Request-Id': 'own' } }), 'own'],
  [{ 'x-request-id': 'outer' }, () => ({}), undefined],
  [{}, (ctx) => ctx, undefined],
])('the log of an inner call has the request id (%#)', async (headers, optionsFor, requestId) => {
  const [inner, logger] = [unique(), recordingLogger()];
  const outer = (_body, ctx) => bridge.call(inner, 1, optionsFor(ctx));
  const { bridge, worker, queue } = await pair(`memory://${unique()}`, outer, { worker: { logger } });
  await worker.handle(inner, () => new Error('no')).start();
  await failure(bridge.call(queue, 1, { headers }));
  expect(logger.lines.find((line) => line.queue === inner).requestId).toBe(requestId);
});
