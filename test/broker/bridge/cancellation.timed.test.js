import express from 'express';
import { rpc } from 'stashbridge/express';
import { expect, test, vi } from 'vitest';
import { failure, next, onBothTransports, pair, patient, serve, unique } from '../../support/fixtures.js';

onBothTransports('giving up', (url) => {
  test.each(['queue', 'exchange'])("a caller's signal aborts the handler behind a %s", async (kind) => {
    const { handler, started, aborted } = patient();
    const binding = { exchange: 'amq.topic', routingKey: unique() };
    const { bridge, worker, queue } = await pair(url, handler, { handle: { bindings: [binding] } });
    const controller = new AbortController();
    const call = failure(
      bridge.call(kind === 'queue' ? queue : binding, 1, { signal: controller.signal, timeout: 3_600_000 }),
    );
    await started;
    const ended = next(worker, 'request');
    controller.abort();
    expect([(await call).code, (await aborted).name, (await ended).outcome]).toEqual([
      'ABORTED',
      'AbortError',
      'cancelled',
    ]);
  });

  test('a timeout aborts the handler, and stays a TIMEOUT', async () => {
    const { handler, aborted } = patient();
    const { bridge, queue } = await pair(url, handler);
    expect((await failure(bridge.call(queue, 1, { timeout: 300 }))).code).toBe('TIMEOUT');
    expect((await aborted).name).toBe('TimeoutError');
  });

  test('an HTTP client that leaves aborts the handler', async () => {
    const { handler, started, aborted } = patient();
    const { bridge, queue } = await pair(url, handler);
    const controller = new AbortController();
    fetch(await serve(express().use(rpc(bridge, queue, { timeout: 3_600_000 }))), controller).catch(() => {});
    await started;
    controller.abort();
    expect((await aborted).name).toBe('AbortError');
  });

  test('a request that was given up while queued never starts', async () => {
    const { handler, started } = patient();
    const spy = vi.fn((body, ctx) => (body === 'first' ? handler(body, ctx) : body));
    const { bridge, queue } = await pair(url, spy, { handle: { concurrency: 1 } });
    const [first, second] = [new AbortController(), new AbortController()];
    const calls = [
      failure(bridge.call(queue, 'first', { signal: first.signal })),
      failure(bridge.call(queue, 'second', { signal: second.signal })),
    ];
    await started;
    await expect.poll(() => bridge.stats().unsentBytes).toBe(0);
    second.abort();
    first.abort();
    await Promise.all([...calls, bridge.call(queue, 'third')]);
    expect(spy.mock.calls.map(([body]) => body)).toEqual(['first', 'third']);
  });
});
