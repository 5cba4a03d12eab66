import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bridgeOn, gate, never, pair, rawChannel, unique, workerOn } from '../support/fixtures.js';
import { numbers } from '../support/packing.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

describe.skipIf(!hasLocalRabbit)('redelivered requests, on a broker of its own', { timeout: 120_000 }, () => {
  let node;
  beforeAll(async () => {
    [node] = await startCluster(1, { advanced: '[{rabbit, [{consumer_max_per_channel, 10}]}].' });
  });
  afterAll(() => node.stop());

  test('a backlog that outlives the broker runs once, at full concurrency', async () => {
    const [queue, backlog] = [unique(), numbers(1000)];
    const channel = await rawChannel(node.url);
    await channel.assertQueue(queue);
    const bridge = bridgeOn(node.url);
    await Promise.all(backlog.map((n) => bridge.send(queue, n, { persistent: true })));
    await bridge.close();
    // Some versions mark whatever they recover as redelivered. Any version marks what it had delivered.
    let taken = 0;
    await channel.consume(queue, () => taken++);
    await expect.poll(() => taken).toBe(backlog.length);
    await node.sync();
    await node.kill();
    await node.start();

    const runs = [];
    let [running, mostAtOnce] = [0, 0];
    const handler = async (n, { redelivered }) => {
      mostAtOnce = Math.max(mostAtOnce, ++running);
      await sleep(100);
      running--;
      runs.push({ n, redelivered });
    };
    const worker = workerOn(node.url).handle(queue, handler, { concurrency: 100 });
    await worker.start();
    await expect.poll(() => runs.length, { timeout: 60_000 }).toBeGreaterThanOrEqual(backlog.length);
    await worker.close();
    expect(runs.sort((a, b) => a.n - b.n)).toEqual(backlog.map((n) => ({ n, redelivered: true })));
    expect(await (await rawChannel(node.url)).checkQueue(queue)).toMatchObject({ messageCount: 0 });
    expect(mostAtOnce).toBe(100);
  });

  test('a hundred that have to wait take fewer than ten consumers, and hold up no other call', async () => {
    const [queue, channel, release] = [unique(), await rawChannel(node.url), gate()];
    const worker = workerOn(node.url).handle(queue, (body) => (body === 'new' ? body : release), { concurrency: 2 });
    await worker.start();
    // Each has met two deaths, so they run one at a time.
    const properties = { contentType: 'application/json', headers: { 'x-sb-runs': 3 } };
    for (const n of numbers(100)) channel.sendToQueue(queue, Buffer.from(`${n}`), properties);
    expect(await bridgeOn(node.url).call(queue, 'new', { timeout: 60_000 })).toBe('new');
    const consumers = (await node.ctl('list_consumers', 'queue_name')).split('\n').filter((name) => name === queue);
    expect(consumers.length).toBeLessThan(10);
    const prefetches = await node.ctl('list_channels', 'consumer_count', 'prefetch_count');
    expect(prefetches).toContain(`\n${consumers.length}\t2\n`);
    expect(worker.stats().reconnects).toBe(0);
    release.open();
  });

  test("a vhost's TTL and dead-letter policy puts none of our records in its dead-letter queue", async () => {
    const url = `${node.url}/policed`;
    await node.ctl('add_vhost', 'policed');
    await node.ctl('set_permissions', '--vhost', 'policed', 'guest', '.*', '.*', '.*');
    const policy = JSON.stringify({ 'message-ttl': 3000, 'dead-letter-exchange': 'dead' });
    await node.ctl('set_policy', '--vhost', 'policed', '--apply-to', 'queues', 'everything', '.*', policy);
    const channel = await rawChannel(url);
    await channel.assertExchange('dead', 'fanout');
    for (const name of ['dead', 'idle']) await channel.assertQueue(name);
    await channel.bindQueue('dead', 'dead', '');
    const deadFrom = [];
    const record = ({ properties }) => deadFrom.push(properties.headers['x-first-death-queue']);
    await channel.consume('dead', record, { noAck: true });

    let started = 0;
    const { queue, worker, bridge } = await pair(url, () => never(started++));
    const calls = Promise.all(numbers(4).map((n) => bridge.call(queue, n)));
    await expect.poll(() => started).toBe(4);
    const successor = workerOn(url).handle(queue, (_n, { redelivered }) => redelivered);
    await successor.start();
    await worker.close({ grace: 0 });
    expect(await calls).toEqual([true, true, true, true]);
    await successor.close();

    // This message expires after everything that the workers have written.
    channel.sendToQueue('idle', Buffer.from('last'));
    await expect.poll(() => deadFrom).toContain('idle');
    expect(deadFrom).toEqual(['idle']);
  });
});
