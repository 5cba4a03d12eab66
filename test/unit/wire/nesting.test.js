import express from 'express';
import { defineContract } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { z } from 'zod';
import { decodeBody } from '../../../src/wire/body.js';
import { bridgeOn, failure, pair, serve, unique, workerOn } from '../../support/fixtures.js';

const url = `memory://${unique()}`;
const nested = (depth) => '['.repeat(depth) + ']'.repeat(depth);
const post = (base, body) => fetch(base, { method: 'POST', body, headers: { 'content-type': 'application/json' } });

test('JSON may be nested 1,000 levels deep, and brackets in strings do not count', async () => {
  const { bridge, queue } = await pair(url, () => 'ok');
  const base = await serve(express().use(rpc(bridge, queue)));
  for (const body of [nested(1000), JSON.stringify([`\\"${'['.repeat(5000)}`]), `[${'[],'.repeat(5000)}1]`]) {
    expect((await post(base, body)).status).toBe(200);
  }
  for (const body of [nested(1001), nested(2_000_000), `${'{"a":'.repeat(10_000)}1${'}'.repeat(10_000)}`]) {
    const response = await post(base, body);
    expect([response.status, (await response.json()).detail]).toEqual([400, expect.stringMatching(/1000 levels/)]);
  }
});

test('a worker refuses a deeper request, and a bridge a deeper reply', async () => {
  const deep = JSON.parse(nested(1001));
  const { bridge, queue } = await pair(url, () => deep);
  expect(await failure(bridge.call(queue, deep))).toMatchObject({ status: 400, code: 'REMOTE' });
  expect((await failure(bridge.call(queue))).code).toBe('BAD_REPLY');
});

test('a validator that runs out of stack gives a 400', async () => {
  const endless = z.lazy(() => z.any().pipe(endless));
  const contract = defineContract(unique(), { request: endless, reply: z.any() });
  await workerOn(url)
    .handle(contract, () => 1)
    .start();
  expect((await failure(bridgeOn(url).call(contract.target, []))).status).toBe(400);
});

test('an untyped body is refused for its nesting only if it is JSON', () => {
  const log = '[INFO] \x1b[32mok\x1b[0m\n'.repeat(600);
  expect(decodeBody({ body: Buffer.from(log) }, Infinity)).toBe(log);
  expect(() => decodeBody({ body: Buffer.from(nested(1001)) }, Infinity)).toThrow();
});
