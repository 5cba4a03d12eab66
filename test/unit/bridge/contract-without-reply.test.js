import { createBridge, createWorker, defineContract } from 'stashbridge';
import { expect, onTestFinished, test } from 'vitest';
import { z } from 'zod';

const request = z.object({ id: z.number() });

test('a contract without a reply schema checks the request and passes any reply', async () => {
  const url = 'memory://contract-without-reply';
  const contract = defineContract('users.get', { request });
  const worker = createWorker({ url }).handle(contract, ({ id }) => (id ? { id } : undefined));
  const bridge = createBridge({ url });
  onTestFinished(() => Promise.all([bridge.close(), worker.close()]));
  await worker.start();
  expect(await bridge.call(contract, { id: 7 })).toEqual({ id: 7 });
  expect(await bridge.call(contract, { id: 0 })).toBeUndefined();
  await expect(bridge.call(contract, { id: '7' })).rejects.toMatchObject({ code: 'INVALID_REQUEST' });
});

test('a reply schema that is misspelt, or is no schema, is refused', () => {
  expect(() => defineContract('a', { request, response: request })).toThrow('unknown option "response"');
  expect(() => defineContract('a', { request, reply: {} })).toThrow('"reply" must be a Standard Schema');
});
