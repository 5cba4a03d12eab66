import { Redis } from 'ioredis';
import { createMemoryStore } from 'stashbridge/express';
import { createRedisStore } from 'stashbridge/redis';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, proxyTo, recordingLogger } from '../support/fixtures.js';
import { hasRedis, startRedis } from '../support/redis.js';

const accepted = (more) => ({ route: 'r', owner: 'o', deadline: Date.now() + 60_000, retention: 60_000, ...more });
const outcome = (text) => ({
  kind: 'reply',
  reply: { body: Buffer.from(text, 'latin1'), contentType: 'a/b', headers: { etag: 'é' } },
});

async function redisStore(url, options) {
  const store = createRedisStore({ url, logger: false, ...options });
  onTestFinished(() => store.close());
  await store.identity();
  return store;
}

/** Two handles on one store. */
const KINDS = {
  memory: () => Array(2).fill(createMemoryStore()),
  Redis: () => startRedis().then(({ url }) => Promise.all([redisStore(url), redisStore(url)])),
};

for (const [kind, open] of Object.entries(KINDS)) {
  describe.skipIf(kind === 'Redis' && !hasRedis)(`the ${kind} store`, () => {
    test('finds the record that has a key', async () => {
      const [one, two] = await open();
      await one.create('a', accepted({ key: 'k' }));
      expect([await two.holderOf('k'), await two.holderOf('other')]).toEqual(['a', undefined]);
    });

    test('hands a key on only from the record that is named, which then has no say over it', async () => {
      const [one, two] = await open();
      const record = accepted({ key: 'k' });
      await one.create('a', record);
      expect([await one.create('b', record, ['a']), await two.create('c', record, ['a'])]).toEqual([undefined, 'b']);
      expect(await two.read('a')).toMatchObject({ id: 'a' });
      await one.remove('a');
      expect(await two.holderOf('k')).toBe('b');
    });

    test('keeps a record, its latest progress and its first outcome', async () => {
      const [one, two] = await open();
      expect(await one.identity()).toBe(await two.identity());
      const record = accepted();
      expect([await one.create('a', record), await two.read('b')]).toEqual([undefined, undefined]);
      await one.report('a', '1');
      await one.report('a', '2');
      expect(await two.read('a')).toEqual({ ...record, id: 'a', progress: '2' });
      expect([await two.complete('a', outcome('\xff\0')), await one.complete('a', { kind: 'cancelled' })]).toEqual([
        true,
        false,
      ]);
      await one.report('a', '3');
      expect(await one.read('a')).toEqual({ ...record, id: 'a', progress: '2', outcome: outcome('\xff\0') });
      await one.report('b', '1');
      expect([await one.complete('b', outcome('')), await one.read('b')]).toEqual([false, undefined]);
      await one.create('empty', record);
      await one.complete('empty', outcome(''));
      expect((await two.read('empty')).outcome).toEqual(outcome(''));
    });

    test('gives a key to one of many, and frees it with its record', async () => {
      const stores = await open();
      const holders = await Promise.all(
        Array.from({ length: 50 }, (_, n) => stores[n % 2].create(`id${n}`, accepted({ key: 'k' }))),
      );
      const winner = `id${holders.indexOf(undefined)}`;
      expect(holders.filter((holder) => holder === winner)).toHaveLength(49);
      await stores[0].remove(winner);
      expect([await stores[1].read(winner), await stores[1].create('next', accepted({ key: 'k' }))]).toEqual([
        undefined,
        undefined,
      ]);
    });

    test('announces an outcome to everyone', async () => {
      const [one, two] = await open();
      const listener = vi.fn();
      two.onChange(listener);
      await expect
        .poll(async () => {
          await one.remove('a');
          await one.create('a', accepted());
          await one.complete('a', { kind: 'cancelled' });
          return listener.mock.calls;
        })
        .toContainEqual(['a']);
    });

    test('forgets a record and its key after the retention, which starts with the outcome or the deadline', async () => {
      const [store] = await open();
      await store.create('running', accepted({ retention: 1 }));
      await store.create('done', accepted({ retention: 20, key: 'k' }));
      await store.create('overdue', accepted({ retention: 20, deadline: Date.now() }));
      await store.complete('done', outcome('x'));
      await expect.poll(() => Promise.all([store.read('done'), store.read('overdue')])).toEqual([undefined, undefined]);
      expect([(await store.read('running')).id, await store.create('again', accepted({ key: 'k' }))]).toEqual([
        'running',
        undefined,
      ]);
    });
  });
}

test.each([{ maxRecords: 2 }, { maxBytes: 5000 }])(
  'a memory store at %j refuses new work, and keeps its promises',
  async (limits) => {
    const store = createMemoryStore(limits);
    await store.create('a', accepted({ key: 'k' }));
    await store.create('b', accepted());
    await store.complete('a', outcome('x'.repeat(5000)));
    await expect(store.create('c', accepted())).rejects.toThrow(Object.keys(limits)[0]);
    expect([await store.create('d', accepted({ key: 'k' })), await store.complete('b', outcome('y'))]).toEqual([
      'a',
      true,
    ]);
    await store.remove('a');
    expect(await store.create('c', accepted())).toBeUndefined();
  },
);

describe.skipIf(!hasRedis)('the Redis store', () => {
  test('reads a record of format version 1, and refuses a later one', async () => {
    const { url } = await startRedis();
    const redis = new Redis(url);
    onTestFinished(() => redis.disconnect());
    await redis.hset('app:result:a', {
      version: '1',
      accepted: '{"route":"POST /reports","owner":"o","deadline":1,"retention":2,"key":"k","fingerprint":"f"}',
      progress: '{"percent":5}',
      outcome: '{"kind":"reply","contentType":"text/plain","headers":{"x-sb-reply-status":201}}',
      body: 'made',
    });
    await redis.hset('app:result:b', { version: '2' });
    const store = await redisStore(url, { prefix: 'app:' });
    expect(await store.read('a')).toEqual({
      ...{ id: 'a', route: 'POST /reports', owner: 'o', deadline: 1, retention: 2, key: 'k', fingerprint: 'f' },
      progress: '{"percent":5}',
      outcome: {
        kind: 'reply',
        reply: { body: Buffer.from('made'), contentType: 'text/plain', headers: { 'x-sb-reply-status': 201 } },
      },
    });
    await expect(store.read('b')).rejects.toThrow(/format version 2/);
  });

  test('fails a command on a silent link, comes back, and never logs its password', async () => {
    const proxy = await proxyTo((await startRedis()).url);
    const logger = recordingLogger();
    const store = await redisStore(proxy.url.replace('//', '//default:hunter2@'), { logger });
    proxy.stall();
    await failure(store.read('a'));
    await expect.poll(() => store.read('a')).toBeUndefined();
    expect(JSON.stringify(logger.lines)).toSatisfy((log) => log.includes('result store') && !log.includes('hunter2'));
  });
});
