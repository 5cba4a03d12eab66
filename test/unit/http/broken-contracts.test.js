import express from 'express';
import { defineContract } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { bridgeOn, recordingLogger, serve, unique, workerOn } from '../../support/fixtures.js';

const item = z.object({ user: z.object({ name: z.string() }) });
const bad = { user: { name: 7 } };
async function* goodThenBad() {
  yield { user: { name: 'Ada' } };
  yield bad;
}

test.each([
  ['bridge', () => bad, 'application/json'],
  ['worker', () => bad, 'application/json'],
  ['bridge', goodThenBad, 'text/event-stream'],
  ['worker', goodThenBad, 'text/event-stream'],
])("the %s logs the field that breaks a reply's contract (%#)", async (side, handler, accept) => {
  const [url, queue, logger] = [`memory://${unique()}`, unique(), recordingLogger()];
  const contract = defineContract(queue, { request: z.any(), reply: item });
  await workerOn(url, { logger })
    .handle(side === 'worker' ? contract : queue, handler)
    .start();
  const base = await serve(express().get('/', rpc(bridgeOn(url, { logger }), side === 'bridge' ? contract : queue)));
  expect(await (await fetch(base, { headers: { accept } })).text()).toContain('BAD_REPLY');
  expect(logger.lines).toMatchObject([{ level: 'error', message: expect.stringContaining('contract at "user.name"') }]);
});
