import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { createServer as createTlsServer } from 'node:tls';
import { inspect } from 'node:util';
import { Redis } from 'ioredis';
import { Registry } from 'prom-client';
import { createRedisStore } from 'stashbridge/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/gateway/config/load.js';
import { Watchers } from '../../src/results/watchers.js';
import { measureResults } from '../../src/telemetry/result-metrics.js';
import { failure, pair, recordingLogger } from '../support/fixtures.js';
import { configFile, folderWith, gatewayWith, postJson } from '../support/gateway.js';
import { findProgram, freePort, run, until } from '../support/processes.js';
import { hasRedis, startRedis } from '../support/redis.js';

const accepted = (more) => ({ route: 'r', owner: 'o', deadline: Date.now() + 60_000, retention: 60_000, ...more });

async function redisWithAdmin(...args) {
  const redis = await startRedis(...args);
  const admin = new Redis(redis.url);
  onTestFinished(() => admin.disconnect());
  return { ...redis, admin, userUrl: redis.url.replace('//', '//app:hunter2@') };
}

async function open(url, options) {
  const logger = recordingLogger();
  const store = createRedisStore({ url, logger, ...options });
  onTestFinished(() => store.close());
  await store.identity().catch(() => {});
  const registry = new Registry();
  measureResults({ on() {} }, store, registry);
  const gauge = async () => (await registry.getSingleMetric('stashbridge_store_up').get()).values[0].value;
  return { store, gauge, warnings: () => logger.lines.map(({ message }) => message) };
}

/** Passes each new connection to the port that `target` gives, as a hosted Redis's address does. */
async function relay(server, event, target) {
  server.on(event, (socket) => {
    const upstream = connect(target(socket), '127.0.0.1');
    for (const each of [socket, upstream]) each.on('error', () => socket.destroy());
    socket.pipe(upstream).pipe(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return server.address().port;
}

/** Completes a record through `writer`, and resolves to what a watcher on `reader` learns. */
async function outcomeSeen(reader, writer, id) {
  await reader.create(id, accepted());
  const seen = new Promise((resolve) => new Watchers(reader).add(id, resolve));
  expect(await writer.complete(id, { kind: 'cancelled' })).toBe(true);
  return (await seen).outcome.kind;
}

describe.skipIf(!hasRedis)('the Redis store', () => {
  test.each([
    ['READONLY', 'yes'],
    ['MASTERDOWN', 'no'],
  ])('leaves a replica (%s) for the new primary', async (_error, stale) => {
    const [old, next] = [await redisWithAdmin('--replica-serve-stale-data', stale), await redisWithAdmin()];
    let primary = old;
    const port = await relay(createServer(), 'connection', () => primary.port);
    const { store, gauge, warnings } = await open(`redis://127.0.0.1:${port}`);
    const identity = await store.identity();
    await old.admin.replicaof('127.0.0.1', await freePort());
    await failure(store.create('a', accepted()));
    await until(async () => (await gauge()) === 0);
    primary = next;
    await until(gauge);
    expect(await outcomeSeen(store, (await open(next.url)).store, 'a')).toBe('cancelled');
    expect([await store.identity(), warnings()]).toEqual([identity, [expect.stringMatching(/READONLY|MASTERDOWN/)]]);
  });

  test.each(['resetchannels', '-publish', '-subscribe', '-@pubsub -@dangerous'])(
    'delivers outcomes to a user with %s, and warns once',
    async (rights) => {
      const { admin, userUrl } = await redisWithAdmin();
      await admin.acl('SETUSER', 'app', 'on', '>hunter2', '~stashbridge:*', '&*', '+@all', ...rights.split(' '));
      const [one, two] = [await open(userUrl), await open(userUrl)];
      expect(await outcomeSeen(one.store, one.store, 'a')).toBe('cancelled');
      expect(await outcomeSeen(one.store, two.store, 'b')).toBe('cancelled');
      expect([await one.gauge(), one.warnings()]).toEqual([1, [expect.stringContaining('&stashbridge:changes')]]);
    },
  );

  test.each([
    ['ACL SETUSER app resetkeys', 'ACL SETUSER app ~*', /NOPERM/],
    ['ACL SETUSER app -eval', 'ACL SETUSER app +eval', /NOPERM/],
    ['ACL SETUSER app -hset', 'ACL SETUSER app +hset', /can't run this command|no permissions/],
    ['CONFIG SET min-replicas-to-write 1', 'CONFIG SET min-replicas-to-write 0', /NOREPLICAS/],
    ['CONFIG SET maxmemory 1', 'CONFIG SET maxmemory 0', /OOM/],
  ])('is down after %s, says why once, and recovers', async (fault, cure, cause) => {
    const { admin, userUrl } = await redisWithAdmin();
    await admin.acl('SETUSER', 'app', 'on', '>hunter2', '~*', '&*', '+@all');
    const { store, gauge, warnings } = await open(userUrl);
    await admin.call(...fault.split(' '));
    await failure(store.create('a', accepted()));
    await until(async () => (await gauge()) === 0);
    await admin.call(...cure.split(' '));
    await until(gauge);
    expect(warnings()).toEqual([expect.stringMatching(cause)]);
    expect(await admin.keys('*')).toEqual(['stashbridge:identity']);
  });

  test('needs no more rights than the manual lists', async () => {
    const [rights] = /^~stashbridge:.*/m.exec(readFileSync('docs/long-calls.md', 'utf8'));
    const { admin, userUrl } = await redisWithAdmin();
    await admin.acl('SETUSER', 'app', 'on', '>hunter2', ...rights.split(' '));
    const [one, two] = [await open(`${userUrl}/1`), await open(`${userUrl}/1`)];
    expect(await outcomeSeen(one.store, two.store, 'a')).toBe('cancelled');
    await one.store.create('b', accepted({ key: 'k' }));
    await one.store.report('b', '1');
    await one.store.remove('b');
    expect([await one.store.holderOf('k'), await one.gauge(), one.warnings()]).toEqual([undefined, 1, []]);
  });

  test('answers a long route for a user without channel rights', async () => {
    const { admin, userUrl } = await redisWithAdmin();
    await admin.acl('SETUSER', 'app', 'on', '>hunter2', '~stashbridge:*', 'resetchannels', '+@all');
    const url = 'memory://';
    const { queue } = await pair(url, () => 'done');
    const routes = [{ method: 'POST', path: '/', target: queue, idempotency: true }];
    const gateway = await gatewayWith({ url, store: userUrl, routes });
    const response = await postJson(gateway.url, {}, { 'idempotency-key': 'k' });
    expect([response.status, await response.text()]).toEqual([200, expect.stringContaining('done')]);
  });

  test('out of memory, still finds the record that has a key', async () => {
    const { admin, url } = await redisWithAdmin();
    const { store } = await open(url);
    await store.create('a', accepted({ key: 'k' }));
    await admin.config('SET', 'maxmemory', '1');
    await failure(store.create('b', accepted()));
    await until(() => store.readOnly);
    expect([store.up, await store.create('c', accepted({ key: 'k' }))]).toEqual([true, 'a']);
  });

  test('is down while Redis loads its data', async () => {
    const slowly = ['--key-load-delay', '1000', '--loading-process-events-interval-bytes', '1024'];
    const { admin, url } = await redisWithAdmin('--enable-debug-command', 'yes', ...slowly);
    await admin.debug('POPULATE', 1000);
    const { store, gauge, warnings } = await open(url);
    const loaded = admin.debug('RELOAD');
    await until(() => store.read('a').then(Boolean, () => true));
    await until(async () => (await gauge()) === 0);
    await loaded;
    await until(gauge);
    expect(warnings()).toEqual([expect.stringContaining('LOADING')]);
  });

  test.each([
    [['--requirepass', 'other'], ':hunter2@', /WRONGPASS/],
    [['--requirepass', 'hunter2'], '', /NOAUTH/],
    [['--rename-command', 'HELLO', '', '--rename-command', 'AUTH', ''], ':hunter2@', /unknown command/],
  ])('says why it cannot sign in, without the password (%#)', async (args, credentials, cause) => {
    const { url } = await startRedis(...args);
    const { store, gauge, warnings } = await open(url.replace('//', `//${credentials}`));
    expect([await gauge(), warnings()]).toEqual([0, [expect.stringMatching(cause)]]);
    expect(inspect([warnings(), await failure(store.read('a')), store], { depth: 9 })).not.toContain('hunter2');
  });

  test.skipIf(!findProgram('openssl'))('sends the server name, and trusts the ca in results.tls', async () => {
    const folder = folderWith();
    const names = 'subjectAltName=DNS:localhost,DNS:redis.test,IP:127.0.0.1';
    const args = `req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext ${names}`;
    await run('openssl', args.split(' '), { cwd: folder });
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(folder, name)));
    const redis = await startRedis();
    const sent = new Set();
    const port = await relay(createTlsServer({ key, cert }), 'secureConnection', (socket) => {
      sent.add(socket.servername);
      return redis.port;
    });
    const routes = [{ method: 'GET', path: '/', target: 'q' }];
    const { tls } = loadConfig(
      configFile({ routes, results: { tls: { ca: 'ca.pem' } } }, { 'ca.pem': cert }),
      {},
    ).results;
    for (const [host, servername] of [['localhost'], ['127.0.0.1'], ['127.0.0.1', 'redis.test']])
      expect((await open(`rediss://${host}:${port}`, { tls: { ...tls, servername } })).store.up).toBe(true);
    expect([...sent]).toEqual(['localhost', false, 'redis.test']);
    expect((await open(`rediss://localhost:${port}`)).warnings()).toEqual([expect.stringMatching(/self.signed/)]);

    const { queue } = await pair('memory://', () => 'done');
    const gateway = await gatewayWith(
      {
        url: 'memory://',
        store: `rediss://localhost:${port}`,
        results: { tls: { ca: 'ca.pem' } },
        routes: [{ method: 'POST', path: '/', target: queue, idempotency: true }],
      },
      { 'ca.pem': cert },
    );
    expect(await (await postJson(gateway.url, {}, { 'idempotency-key': 'k' })).text()).toBe('done');
  });

  test('refuses a password with a stray %, and says how to write it', () => {
    expect(() => createRedisStore({ url: 'redis://:100%@127.0.0.1:1' })).toThrow('percent-encoded');
  });

  test('refuses tls beside a URL that is not encrypted', () => {
    const url = 'redis://127.0.0.1:1';
    expect(() => createRedisStore({ url, tls: {} })).toThrow('needs a rediss:// URL');
    const config = { store: url, results: { tls: {} }, routes: [{ method: 'GET', path: '/', target: 'q' }] };
    expect(() => loadConfig(configFile(config), {})).toThrow('results.tls: expected a rediss:// store');
  });
});
