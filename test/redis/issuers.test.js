import { createHash } from 'node:crypto';
import { Redis } from 'ioredis';
import { SignJWT } from 'jose';
import { reply } from 'stashbridge';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { gate } from '../support/fixtures.js';
import { gatewayHost, send } from '../support/http.js';
import { hasRedis, startRedis } from '../support/redis.js';

const secret = 's'.repeat(32);
const KEY = { 'idempotency-key': 'k' };
const ASYNC = { prefer: 'respond-async' };

async function gateway(issuer, config, ownHandler) {
  let runs = 0;
  const handler = (_body, ctx) => `run ${++runs} for ${ctx.http.subject}`;
  const { url } = await gatewayHost(
    ownHandler ?? handler,
    { async: true, idempotency: true },
    { auth: { secret, issuer }, ...config },
  );
  return async (iss, path, headers, method) => {
    const token = await new SignJWT({ sub: '1', iss }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret));
    return send(url + path, { method, headers: { authorization: `Bearer ${token}`, ...headers } });
  };
}

test.each([
  [['a', 'b'], 'b'],
  [undefined, 'b'],
  [undefined, undefined],
])('with issuer %j, the same subject from %s shares neither results nor keys with a', async (issuer, other) => {
  const as = await gateway(issuer);
  const { location } = (await as('a', '/users/7', ASYNC)).headers;
  for (const method of ['GET', 'DELETE']) expect((await as(other, location, {}, method)).status).toBe(404);
  expect((await as('a', location, { prefer: 'wait=20' })).body).toBe('run 1 for 1');
  const bodies = [];
  for (const iss of ['a', other, 'a', other]) bodies.push((await as(iss, '/users/7', KEY)).body);
  expect(bodies).toEqual(['run 2 for 1', 'run 3 for 1', 'run 2 for 1', 'run 3 for 1']);
});

describe.skipIf(!hasRedis)('on Redis', () => {
  const hash = (...parts) => createHash('sha256').update(JSON.stringify(parts)).digest('base64url');

  async function setup() {
    const { url } = await startRedis();
    const redis = new Redis(url).on('error', () => {});
    onTestFinished(() => redis.disconnect());
    const as = await gateway(['a', 'b'], { store: url });
    await as('a', '/users/7', KEY);
    // This is where a gateway that knows of no issuers looks for the key.
    const id = await redis.get(`stashbridge:key:${hash(hash('1'), 'k')}`);
    return { as, redis, id, record: `stashbridge:result:${id}` };
  }

  test('records with and without an issuer have the same owner and key', async () => {
    const { as, redis, id, record } = await setup();
    const { issuer, ...accepted } = JSON.parse(await redis.hget(record, 'accepted'));
    expect([accepted.owner, issuer]).toEqual([hash('1'), hash('a')]);
    await redis.hset(record, 'accepted', JSON.stringify(accepted));
    expect((await as('a', `/results/${id}`)).body).toBe('run 1 for 1');
    expect((await as('a', '/users/7', KEY)).body).toBe('run 1 for 1');
  });

  test('a new key costs two Redis commands, and its key expires with its record', async () => {
    const { as, redis } = await setup();
    const monitor = await redis.monitor();
    onTestFinished(() => monitor.disconnect());
    const commands = [];
    monitor.on('monitor', (_time, args, source) => source !== 'lua' && commands.push(args));
    expect((await as('a', '/users/7', { 'idempotency-key': 'new' })).body).toBe('run 2 for 1');
    await redis.echo('end');
    await expect.poll(() => commands.some(([name]) => name === 'echo')).toBe(true);
    const forRecords = commands.filter((args) => /:(key|result):(?!probe)/.test(args.join(' ')));
    expect(forRecords.map(([name]) => name)).toEqual(['eval', 'eval']);
    const [record, key] = forRecords[1].slice(3);
    expect(await redis.pexpiretime(key)).toBeGreaterThanOrEqual(await redis.pexpiretime(record));
    expect((await redis.pexpiretime(key)) - (await redis.pexpiretime(record))).toBeLessThan(1000);
  });

  test("an issuer's own key is free again once its record is gone", async () => {
    const { as, redis, id } = await setup();
    expect((await as('b', '/users/7', KEY)).body).toBe('run 2 for 1');
    await redis.del((await redis.keys('stashbridge:result:*')).find((name) => !name.endsWith(id)));
    const bodies = [];
    for (const iss of ['b', 'b', 'a']) bodies.push((await as(iss, '/users/7', KEY)).body);
    expect(bodies).toEqual(['run 3 for 1', 'run 3 for 1', 'run 1 for 1']);
  });

  test("a key runs once when the other issuer's call frees it between two duplicates", async () => {
    const [started, refuse, paused, resume] = [gate(), gate(), gate(), gate()];
    let runs = 0;
    const as = await gateway(['a', 'b'], { store: (await startRedis()).url }, async () => {
      if (++runs > 1) return `run ${runs}`;
      started.open();
      await refuse;
      return reply('busy', { status: 503, headers: { 'retry-after': '1' } });
    });
    const first = as('a', '/users/7', KEY);
    await started;
    // Holds back the script by which b takes a key of its own, which has a dot before the issuer's hash.
    const evaluate = Redis.prototype.eval;
    vi.spyOn(Redis.prototype, 'eval').mockImplementation(async function (...args) {
      if (/:key:.*\./.test(args[3])) await (paused.open() ?? resume);
      return evaluate.apply(this, args);
    });
    const delayed = as('b', '/users/7', KEY);
    await paused;
    refuse.open();
    expect((await first).status).toBe(503);
    expect((await as('b', '/users/7', KEY)).body).toBe('run 2');
    resume.open();
    expect([(await delayed).body, runs]).toEqual(['run 2', 2]);
  });

  test('a header of bytes is the same in the first response and in its replay', async () => {
    const handler = () => reply('done', { headers: { etag: Buffer.from('"v1"') } });
    const as = await gateway('a', { store: (await startRedis()).url }, handler);
    for (let count = 0; count < 2; count++) expect((await as('a', '/users/7', KEY)).headers.etag).toBe('"v1"');
  });

  test("a key still replays after the other issuer's has expired", async () => {
    const { as, redis, record } = await setup();
    expect((await as('b', '/users/7', KEY)).body).toBe('run 2 for 1');
    await redis.del(record);
    expect((await as('b', '/users/7', KEY)).body).toBe('run 2 for 1');
  });
});
