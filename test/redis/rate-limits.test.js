import { readFileSync } from 'node:fs';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { unique, workerOn } from '../support/fixtures.js';
import { gatewayWith } from '../support/gateway.js';
import { hasRedis, startRedis } from '../support/redis.js';

async function twoGateways(rateLimit, rights) {
  const redis = await startRedis();
  const client = new Redis(redis.url).on('error', () => {});
  onTestFinished(() => client.disconnect());
  if (rights) await client.acl('SETUSER', 'app', 'on', '>hunter2', ...rights.split(' '));
  const url = `memory://${unique()}`;
  await workerOn(url)
    .handle('q', () => 'ok')
    .start();
  const config = {
    url,
    store: rights ? redis.url.replace('//', '//app:hunter2@') : redis.url,
    trustProxy: 1,
    rateLimit,
    routes: [{ method: 'GET', path: '/a', target: 'q' }],
  };
  return { redis, client, a: await gatewayWith(config), b: await gatewayWith(config) };
}

let clients = 0;
/** The statuses that a new client gets from these gateways in turn. */
async function statuses(...gateways) {
  const headers = { 'x-forwarded-for': `2001:db8:${++clients}::1` };
  const found = [];
  for (const { url } of gateways) found.push((await fetch(`${url}/a`, { headers })).status);
  return found;
}

describe.skipIf(!hasRedis)('rate limits on Redis', () => {
  test('a burst on two gateways gets exactly its limit', async () => {
    const { a, b } = await twoGateways({ limit: 25, interval: '1m' });
    await expect.poll(() => statuses(...Array(25).fill(a), b).then((found) => found.at(-1))).toBe(429);
    const burst = await Promise.all(Array.from({ length: 60 }, (_, n) => fetch(`${(n % 2 ? a : b).url}/a`)));
    expect(burst.filter(({ status }) => status === 200)).toHaveLength(25);
  });

  test('gateways share a count, count for themselves while Redis is down, and share again', async () => {
    const { redis, a, b } = await twoGateways({ limit: 2, interval: '1m' });
    await expect.poll(() => statuses(a, b, a, b)).toEqual([200, 200, 429, 429]);
    await redis.kill();
    expect(await statuses(a, b, a, b, a, b)).toEqual([200, 200, 200, 200, 429, 429]);
    expect(a.lines.some(({ msg }) => msg.includes('counts for itself'))).toBe(true);
    await redis.start();
    await expect.poll(() => statuses(a, b, a, b), { timeout: 15_000 }).toEqual([200, 200, 429, 429]);
  });

  test('gateways share a count with the rights that the manual lists', async () => {
    const [rights] = /^~stashbridge:.*/m.exec(readFileSync('docs/long-calls.md', 'utf8'));
    const { client, a, b } = await twoGateways({ limit: 2, interval: '1m' }, rights);
    await expect.poll(() => statuses(a, b, a, b)).toEqual([200, 200, 429, 429]);
    expect([...a.lines, ...b.lines].filter(({ msg }) => /NOPERM|can't run/.test(msg))).toEqual([]);
    expect(await client.keys('stashbridge:rate:*')).not.toEqual([]);
  });

  test('a Redis that does not answer holds no request up for long', async () => {
    const { client, a } = await twoGateways({ limit: 1, interval: '1m' });
    await client.client('PAUSE', 60_000, 'WRITE');
    expect(await statuses(a, a)).toEqual([200, 429]);
  });

  test('an interval need not be whole seconds, and a key holds no address', async () => {
    const { client, a } = await twoGateways({ limit: 1, interval: '60999ms' });
    const before = Date.now();
    await expect.poll(() => statuses(a).then(() => client.keys('stashbridge:rate:*'))).not.toEqual([]);
    const [key] = await client.keys('stashbridge:rate:*');
    expect(key).not.toContain('2001:db8');
    expect((await client.pttl(key)) + Date.now() - before).toBeGreaterThan(60_990);
  });
});
