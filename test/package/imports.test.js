import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import { expect, test } from 'vitest';
import { runScript } from '../support/processes.js';

/** Highest first. `.` is the entries. create.ts is below the adapters, since the Nest module creates its own bridge. */
const LAYERS = [
  'cli',
  'gateway',
  '.',
  'adapters',
  'create.ts',
  'http',
  'results',
  'telemetry',
  'bridge',
  'worker',
  'transport',
  'wire',
  'stash',
  'base',
];

const folderOf = (file) => (file.includes('/') || file === 'create.ts' ? file.split('/')[0] : '.');
const files = readdirSync('src', { recursive: true }).filter((file) => file.endsWith('.ts'));

/** The source files and the packages that a file imports. */
function importsOf(file, { types = true } = {}) {
  const statements = readFileSync(`src/${file}`, 'utf8').matchAll(
    /^(?:import|export) (type )?[^;']*? from '([^']+)'/gm,
  );
  return [...statements]
    .filter(([, typeOnly]) => types || !typeOnly)
    .map(([, , name]) => (name.startsWith('.') ? posix.join(posix.dirname(file), name).replace(/js$/, 'ts') : name));
}

function packagesLoadedBy(entry) {
  const reached = new Set([entry]);
  for (const file of reached) {
    if (files.includes(file)) for (const name of importsOf(file, { types: false })) reached.add(name);
  }
  return [...reached].filter((name) => !files.includes(name) && !name.startsWith('node:')).sort();
}

test('imports point one way, and the bridge does not know the worker', () => {
  const edges = files.flatMap((file) =>
    importsOf(file)
      .filter((name) => files.includes(name))
      .map((name) => [file, name]),
  );
  const wrong = edges.filter((edge) => {
    const [from, to] = edge.map(folderOf);
    return LAYERS.indexOf(to) < LAYERS.indexOf(from) || (from === 'bridge' && to === 'worker');
  });
  expect(edges.length).toBeGreaterThan(files.length);
  expect(new Set(files.map(folderOf))).toEqual(new Set(LAYERS));
  expect(wrong).toEqual([]);
  expect(files.filter((file) => importsOf(file, { types: false }).includes('amqplib'))).toEqual([
    'transport/amqp/connection.ts',
    'transport/amqp/handshake.ts',
  ]);
});

test('only the Express adapter knows Express, and http/ knows no server', () => {
  expect(files.filter((file) => importsOf(file).includes('express')).sort()).toEqual([
    'adapters/express-request.ts',
    'adapters/express.ts',
  ]);
  const knowsServer = (file) => /\b(IncomingMessage|ServerResponse)\b/.test(readFileSync(`src/${file}`, 'utf8'));
  expect(files.filter((file) => folderOf(file) === 'http' && knowsServer(file))).toEqual([]);
});

test('each entry loads only what it needs', () => {
  const core = ['@opentelemetry/api', 'amqplib', 'opossum', 'prom-client', 'uuid'];
  expect(packagesLoadedBy('index.ts')).toEqual(core);
  expect(packagesLoadedBy('express.ts')).toEqual([...core, 'content-disposition', 'encodeurl', 'vary'].sort());
  expect(packagesLoadedBy('redis.ts')).toEqual(['ioredis', 'uuid']);
  expect(packagesLoadedBy('stashback.ts')).toEqual([]);
});

test.each([
  ['stashbridge', 'BridgeError ReplyError createBridge createStash createWorker defineContract reply'],
  ['stashbridge/express', 'createMemoryStore health metrics problem results rpc'],
  ['stashbridge/fetch', 'createMemoryStore health metrics problem results rpc'],
  ['stashbridge/fastify', 'createMemoryStore health metrics problem results rpc'],
  [
    'stashbridge/nestjs',
    'BRIDGE Handle InjectBridge InjectWorker StashbridgeModule WORKER getBridgeToken getWorkerToken problem',
  ],
  ['stashbridge/redis', 'createRedisStore'],
])('%s has the same public names for import and require', async (entry, names) => {
  const { stdout } = await runScript(`
    import { createRequire } from 'node:module';
    const required = createRequire(import.meta.url)('${entry}');
    for (const entry of [required, await import('${entry}')]) console.log(Object.keys(entry).sort().join(' '));`);
  expect(stdout).toBe(`${names}\n${names}\n`);
});
