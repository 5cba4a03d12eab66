import { setTimeout as sleep } from 'node:timers/promises';
import express5 from 'express';
import { results, rpc } from 'stashbridge/express';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  gate,
  idleQueue,
  next,
  recordingLogger,
  serve,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { gatewayProcess, postJson } from '../../support/gateway.js';
import { ASYNC, keyed, snapshot } from '../../support/long-calls.js';
import { hasLocalRabbit, startCluster } from '../../support/rabbitmq.js';
import { hasRedis, startRedis } from '../../support/redis.js';

describe.skipIf(!amqpUrl || !hasRedis)('two gateway processes on RabbitMQ and Redis', { timeout: 120_000 }, () => {
  async function gateways(url = amqpUrl) {
    const [redis, queue] = await Promise.all([startRedis(), idleQueue(url)]);
    const routes = [
      { method: 'POST', path: '/reports', target: queue, timeout: '10m', async: true, idempotency: true },
      { method: 'POST', path: '/plain', target: queue },
    ];
    const [a, b] = await Promise.all([1, 2].map(() => gatewayProcess({ url, store: redis.url, routes })));
    return { a, b, redis, queue };
  }

  /** Fifty at a time. */
  async function eachOf(items, work) {
    const all = [];
    for (let from = 0; from < items.length; from += 50)
      all.push(...(await Promise.all(items.slice(from, from + 50).map(work))));
    return all;
  }
  const numbers = (length) => Array.from({ length }, (_, n) => n);
  const accept = (gateway) => async (n) => {
    const response = await postJson(`${gateway.url}/reports`, { n }, ASYNC);
    expect(response.status).toBe(202);
    return (await response.json()).location;
  };
  const outcomeFrom = (gateway) => async (location) =>
    (await (await fetch(gateway.url + location, { headers: { prefer: 'wait=60' } })).json()).n;

  test('A accepts 1,000 calls and is killed; B serves all 1,000 outcomes', async () => {
    const { a, b, queue } = await gateways();
    const release = gate();
    // Half of the replies are under way while A is alive, and half come after it.
    await workerOn(amqpUrl)
      .handle(queue, (body) => (body.n % 2 ? release.then(() => body) : body), { concurrency: 1000 })
      .start();
    const locations = await eachOf(numbers(1000), accept(a));
    await a.stop('SIGKILL');
    release.open();
    expect(await eachOf(locations, outcomeFrom(b))).toEqual(numbers(1000));
  });

  test.skipIf(!hasLocalRabbit)(
    'the broker is killed and restarted while accepted calls are queued; none is lost',
    async () => {
      const [node] = await startCluster(1);
      onTestFinished(() => node.stop());
      const { a, b, queue } = await gateways(node.url);
      const locations = await eachOf(numbers(200), accept(a));
      await node.sync();
      await node.kill();
      await node.start();
      await workerOn(node.url)
        .handle(queue, (body) => body)
        .start();
      expect(await eachOf(locations, outcomeFrom(b))).toEqual(numbers(200));
    },
  );

  test('nothing is accepted while the queue for results is refused', async () => {
    const [queue, logger] = [unique('open'), recordingLogger()];
    const handler = vi.fn();
    await workerOn(amqpUrl).handle(queue, handler).start();
    const bridge = bridgeOn(asUser('limited'), { replies: 'direct', logger });
    const route = [results(bridge), rpc(bridge, queue, { async: true, timeout: 300 })];
    const response = await postJson(await serve(express5().use(route)), {}, ASYNC);
    expect(await response.json()).toMatchObject({ status: 503, delivered: 'no' });
    await expect
      .poll(() => JSON.stringify(logger.lines))
      .toMatch(/Cannot consume .*stashbridge.results.*ACCESS.REFUSED/);
    expect(handler).not.toHaveBeenCalled();
  });

  test('200 concurrent requests with one key, over both gateways, run the handler once', async () => {
    const { a, b, queue } = await gateways();
    const handler = vi.fn(() => sleep(50, 'once'));
    await workerOn(amqpUrl).handle(queue, handler).start();
    const responses = await Promise.all(
      numbers(200).map((n) => postJson(`${[a, b][n % 2].url}/reports`, {}, keyed()).then(snapshot)),
    );
    expect(responses.filter(({ status, body }) => status !== 409 && body !== 'once')).toEqual([]);
    expect(responses.filter(({ status, headers }) => status === 200 && !headers['idempotent-replayed'])).toHaveLength(
      1,
    );
    expect(handler).toHaveBeenCalledOnce();
  });

  test('while Redis is down, long routes answer 503 and others work; outcomes are stored when it returns', async () => {
    const { a, b, redis, queue } = await gateways();
    const release = gate();
    const handler = vi.fn((body) => (body.n === 1 ? release.then(() => body) : body));
    const worker = workerOn(amqpUrl).handle(queue, handler);
    await worker.start();
    const location = await accept(a)(1);
    await redis.kill();
    release.open();
    await next(worker, 'request');
    expect(await (await postJson(`${a.url}/reports`, { n: 2 }, keyed())).json()).toMatchObject({
      status: 503,
      delivered: 'no',
    });
    expect(await (await fetch(b.url + location)).json()).toMatchObject({ status: 503, delivered: 'maybe' });
    expect(await (await postJson(`${a.url}/plain`, { n: 3 })).json()).toEqual({ n: 3 });
    expect(await (await fetch(`${a.url}/metrics`)).text()).toContain('stashbridge_store_up 0');
    await redis.start();
    await expect.poll(() => outcomeFrom(b)(location)).toBe(1);
    expect(handler.mock.calls.map(([{ n }]) => n)).toEqual([1, 3]);
    expect(await Promise.all([a.stop('SIGTERM'), b.stop('SIGTERM')])).toEqual([0, 0]);
  });
});
