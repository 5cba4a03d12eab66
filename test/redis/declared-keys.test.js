import { Redis } from 'ioredis';
import { createRedisStore } from 'stashbridge/redis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { pair } from '../support/fixtures.js';
import { gatewayWith, postJson } from '../support/gateway.js';
import { freePort, until } from '../support/processes.js';
import { hasRedis, startRedis } from '../support/redis.js';

const accepted = (more) => ({ route: 'r', owner: 'o', deadline: Date.now() + 60_000, retention: 60_000, ...more });
const reply = { body: Buffer.from('done') };
const CANCELLED = { kind: 'cancelled' };

// Redis does not enforce its rule that a script touches only what is in KEYS, so this goes in front of each script.
const ONLY_DECLARED_KEYS = `
  local declared = {}
  for _, key in ipairs(KEYS) do declared[key] = true end
  local function checked(call)
    return function(command, ...)
      local keys = command == 'PUBLISH' and {} or redis.call('COMMAND', 'GETKEYS', command, ...)
      for _, key in ipairs(keys) do
        if not declared[key] then error('undeclared key ' .. key) end
      end
      return call(command, ...)
    end
  end
  local redis = {call = checked(redis.call), pcall = checked(redis.pcall)}`;

/** Fails the test if Redis refuses any script, even one whose failure the store ignores. */
async function strictRedis(...args) {
  const { url } = await startRedis(...args);
  const admin = new Redis(url);
  onTestFinished(() => admin.disconnect());
  const refusals = [];
  const evaluate = Redis.prototype.eval;
  const scripts = vi.spyOn(Redis.prototype, 'eval').mockImplementation(function (script, ...rest) {
    const answer = evaluate.call(this, `${ONLY_DECLARED_KEYS}\n${script}`, ...rest);
    answer.catch((error) => error.name === 'ReplyError' && refusals.push(error.message));
    return answer;
  });
  onTestFinished(() => {
    scripts.mockRestore();
    expect(refusals).toEqual([]);
  });
  return { url, admin, scripts };
}

async function oneShard() {
  const redis = await strictRedis('--cluster-enabled', 'yes', '--cluster-port', `${await freePort()}`);
  await redis.admin.cluster('ADDSLOTSRANGE', 0, 16_383);
  await until(async () => (await redis.admin.cluster('INFO')).includes('cluster_state:ok'));
  return redis;
}

async function open(url, prefix) {
  const store = createRedisStore({ url, prefix, logger: false });
  onTestFinished(() => store.close());
  await store.identity();
  return store;
}

describe.skipIf(!hasRedis).each([
  ['a Redis that refuses undeclared keys', strictRedis, 'sb:'],
  ['one shard in cluster mode', oneShard, '{sb}:'],
])('on %s', (_name, start, prefix) => {
  test('a key expires with its record, whichever process stores the outcome, on time or late', async () => {
    const { url, admin, scripts } = await start();
    const [one, two] = [await open(url, prefix), await open(url, prefix)];
    const expiry = (name) => admin.pexpiretime(prefix + name);
    await one.create('early', accepted({ key: 'early' }));
    await one.report('early', '1');
    expect([await two.complete('early', CANCELLED), await one.complete('early', CANCELLED)]).toEqual([true, false]);
    await expect.poll(async () => (await expiry('key:early')) - (await expiry('result:early'))).toBeLessThan(30_000);
    expect(await expiry('key:early')).toBeGreaterThanOrEqual(await expiry('result:early'));

    await one.create('late', accepted({ key: 'late', deadline: Date.now() - 50_000 }));
    for (const name of ['key:late', 'result:late']) await admin.pexpire(prefix + name, 10_000);
    // No script is sent once the outcome is stored, as if the process had died then.
    const send = scripts.getMockImplementation();
    scripts.mockImplementation(async function (...args) {
      if (!(await admin.hexists(`${prefix}result:late`, 'outcome'))) return send.apply(this, args);
    });
    expect(await two.complete('late', CANCELLED)).toBe(true);
    expect(await admin.pttl(`${prefix}key:late`)).toBeGreaterThan(30_000);
    expect(await expiry('key:late')).toBeGreaterThanOrEqual(await expiry('result:late'));
  });

  test('a removed record leaves nothing, and its reply is kept as an orphan', async () => {
    const { url, admin } = await start();
    const store = await open(url, prefix);
    await store.create('a', accepted({ key: 'k' }));
    await store.remove('a');
    await expect.poll(() => admin.keys('*')).toEqual([`${prefix}identity`]);
    await store.keepOrphan('a', reply);
    expect(await store.readOrphan('a')).toEqual({ kind: 'reply', reply });
  });

  test('a key that has outlasted its record goes to one of many', async () => {
    const { url, admin } = await start();
    const stores = [await open(url, prefix), await open(url, prefix)];
    await admin.set(`${prefix}key:k`, 'gone');
    const holders = await Promise.all(
      Array.from({ length: 50 }, (_, n) => stores[n % 2].create(`id${n}`, accepted({ key: 'k' }))),
    );
    const winner = `id${holders.indexOf(undefined)}`;
    expect(holders.filter((holder) => holder === winner)).toHaveLength(49);
    expect(await admin.keys(`${prefix}result:*`)).toEqual([`${prefix}result:${winner}`]);
  });

  test('two gateways run a key once, and share a rate limit', async () => {
    const { url: store, admin } = await start();
    const handler = vi.fn(() => 'done');
    const { queue } = await pair('memory://', handler);
    const routes = [{ method: 'POST', path: '/', target: queue, idempotency: true }];
    const config = { url: 'memory://', store, results: { prefix }, rateLimit: { limit: 100, interval: '1m' }, routes };
    const gateways = [await gatewayWith(config), await gatewayWith(config)];
    const post = (n) => postJson(gateways[n % 2].url, {}, { 'idempotency-key': 'k' });
    const statuses = await Promise.all(Array.from({ length: 20 }, async (_, n) => (await post(n)).status));
    expect(statuses.filter((status) => status !== 200 && status !== 409)).toEqual([]);
    expect([await (await post(0)).text(), await (await post(1)).text()]).toEqual(['done', 'done']);
    expect(handler).toHaveBeenCalledOnce();
    expect(await admin.keys(`${prefix}rate:*`)).toHaveLength(1);
  });
});

test.skipIf(!hasRedis)('each step of a call with a new key waits for one answer from Redis', async () => {
  const { url } = await startRedis();
  const [one, two] = [await open(url), await open(url)];
  const send = Redis.prototype.sendCommand;
  let asked = false;
  const spy = vi.spyOn(Redis.prototype, 'sendCommand').mockImplementation(function (command, ...rest) {
    if (!command.args.some((arg) => String(arg).endsWith('result:a'))) return send.call(this, command, ...rest);
    if (asked) return Promise.race([]);
    asked = true;
    return send.call(this, command, ...rest);
  });
  onTestFinished(() => spy.mockRestore());
  const steps = [
    () => one.create('a', accepted({ key: 'k' })),
    () => two.complete('a', CANCELLED),
    () => one.remove('a'),
  ];
  const answers = [];
  for (const step of steps) {
    // A second command about the record is never answered.
    asked = false;
    answers.push(await step());
  }
  expect(answers).toEqual([undefined, true, undefined]);
});
