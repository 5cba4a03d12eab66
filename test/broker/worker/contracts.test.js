import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { defineContract } from 'stashbridge';
import { rpc } from 'stashbridge/express';
import * as v from 'valibot';
import { expect, test, vi } from 'vitest';
import { z } from 'zod';
import {
  bridgeOn,
  collect,
  failure,
  never,
  next,
  onBothTransports,
  pair,
  serve,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { postJson } from '../../support/gateway.js';

onBothTransports('a contract', (url) => {
  const schemas = {
    zod: {
      request: z.object({ id: z.string().transform((id) => id.length) }).refine(async () => true),
      reply: z.object({ user: z.object({ name: z.string().transform((name) => `${name}!`) }) }),
    },
    valibot: {
      request: v.object({
        id: v.pipe(
          v.string(),
          v.transform((id) => id.length),
        ),
      }),
      reply: v.object({
        user: v.object({
          name: v.pipe(
            v.string(),
            v.transform((name) => `${name}!`),
          ),
        }),
      }),
    },
  };
  const answer = ({ id }) => ({ user: { name: id ? `n${id}` : 7, password: 'hunter2' } });
  const issueAt = (path) => [{ path, message: expect.any(String) }];

  test.each(['zod', 'valibot'])(
    'in %s is checked at both ends, field by field, and transforms once',
    async (library) => {
      const contract = defineContract(unique(), schemas[library]);
      const handler = vi.fn(answer);
      await workerOn(url).handle(contract, handler).start();
      const bridge = bridgeOn(url);
      expect(await failure(bridge.call(contract, { id: 1 }))).toMatchObject({
        code: 'INVALID_REQUEST',
        delivered: 'no',
        issues: issueAt('id'),
      });
      expect((await failure(bridge.call(contract.target, { id: 1 }))).remote).toMatchObject({
        status: 400,
        data: { issues: issueAt('id') },
      });
      expect(handler).not.toHaveBeenCalled();
      expect(await bridge.call(contract, { id: 'abc' })).toEqual({ user: { name: 'n3!' } });
      expect((await failure(bridge.call(contract, { id: '' }))).remote).toMatchObject({
        code: 'BAD_REPLY',
        data: { issues: issueAt('user.name') },
      });

      const unchecked = await pair(url, () => answer({}));
      const broken = await failure(bridge.call({ ...contract, target: unchecked.queue }, { id: '' }));
      expect(broken).toMatchObject({ code: 'BAD_REPLY', issues: issueAt('user.name') });

      const base = await serve(express().use(rpc(bridge, contract)));
      expect(await (await postJson(base, { id: 'ab' })).json()).toEqual({ user: { name: 'n2!' } });
      expect(await (await postJson(base, {})).json()).toMatchObject({ status: 400, errors: issueAt('id') });
    },
  );

  test('checks each item of a stream', async () => {
    const { bridge, queue } = await pair(url, async function* (items) {
      yield* items;
    });
    const contract = defineContract(queue, {
      request: z.any(),
      reply: z.number().refine(async (n) => sleep(3 - n, true)),
    });
    const items = [];
    expect((await failure(collect(bridge.stream(contract, [0, 1, 2, 'x']), items))).code).toBe('BAD_REPLY');
    expect(items).toEqual([0, 1, 2]);
  });

  test('whose validator hangs still ends at the deadline', async () => {
    const { bridge, queue } = await pair(url, () => 1);
    const contract = defineContract(queue, { request: z.any(), reply: z.any().refine(never) });
    expect((await failure(bridge.call(contract, 1, { timeout: 200 }))).code).toBe('TIMEOUT');
  });
});

onBothTransports('a plain call to a generator', (url) => {
  async function* count({ items }) {
    yield* items;
  }
  const contractFor = (queue, reply) => defineContract(queue, { request: z.any(), reply });

  test('with a contract gets the list, and leaves the breaker closed', async () => {
    const contract = contractFor(unique(), z.number());
    await workerOn(url)
      .handle(contract, () => count({ items: [1, 2] }))
      .start();
    const base = await serve(express().get('/', rpc(bridgeOn(url), contract)));
    for (let n = 0; n < 15; n++) expect(await (await fetch(base)).json()).toEqual([1, 2]);
  });

  test("has each item checked and transformed by the caller's contract", async () => {
    const { bridge, queue } = await pair(url, count);
    const doubled = contractFor(
      queue,
      z.number().transform((n) => 2 * n),
    );
    expect(await bridge.call(doubled, { items: [1, 2] })).toEqual([2, 4]);
    expect(await bridge.call(doubled, { items: [] })).toEqual([]);
    const error = await failure(bridge.call(doubled, { items: [1, 'two'] }));
    expect(error).toMatchObject({ code: 'BAD_REPLY', issues: [{ path: '1' }] });
    expect(await bridge.call(contractFor(queue, z.array(z.number())), { items: [1, 2] })).toEqual([1, 2]);
  });

  test('is not confused with a handler that returns a list in place of one value', async () => {
    const { bridge, queue } = await pair(url, () => [1, 2]);
    expect(await failure(bridge.call(contractFor(queue, z.number())))).toMatchObject({ code: 'BAD_REPLY' });
  });
});

onBothTransports('a one-way message', (url) => {
  test('is done when its handler returns, whatever the contract says of replies', async () => {
    const contract = defineContract(unique(), { request: z.number(), reply: z.string() });
    const worker = workerOn(url).handle(contract, () => {});
    await worker.start();
    const ended = next(worker, 'request');
    await bridgeOn(url).send(contract, 1);
    expect(await ended).toMatchObject({ outcome: 'ok' });
  });
});
