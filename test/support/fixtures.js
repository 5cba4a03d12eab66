import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import amqplib from 'amqplib';
import { createBridge, createWorker } from 'stashbridge';
import { describe, inject, onTestFinished } from 'vitest';
import { launch } from './processes.js';
import { startProxy } from './proxy.js';

export const amqpUrl = inject('amqpUrl');
export const unique = (prefix = 'q') => `${prefix}.${randomUUID()}`;
export const asUser = (user, password = user) => amqpUrl.replace('//', `//${user}:${encodeURIComponent(password)}@`);

/** Tests on the shared broker. They are skipped if RabbitMQ is not installed, which makes `amqpUrl` empty. */
export function onRabbit(title, define) {
  if (amqpUrl === undefined) throw new Error(`"${title}" needs RabbitMQ, so its file belongs in test/broker/.`);
  describe.skipIf(!amqpUrl)(title, define);
}

/** Runs the same tests on the embedded bus and on RabbitMQ. */
export function onBothTransports(title, define) {
  describe(`${title}, on the embedded bus`, () => define(`memory://${unique('bus')}`));
  onRabbit(`${title}, on RabbitMQ`, () => define(amqpUrl));
}

/** A bridge that is closed after the test. */
export function bridgeOn(url, options) {
  const bridge = createBridge({ url, logger: false, timeout: 15_000, ...options });
  onTestFinished(() => bridge.close({ grace: 0 }));
  return bridge;
}

/** A worker that is closed after the test. */
export function workerOn(url, options) {
  const worker = createWorker({ url, logger: false, ...options });
  onTestFinished(() => worker.close({ grace: 0 }));
  return worker;
}

/** A started worker with one handler on a new queue, and a ready bridge. */
export async function pair(url, handler, options = {}) {
  const queue = unique();
  const worker = workerOn(url, options.worker).handle(queue, handler, options.handle);
  const bridge = bridgeOn(url, options.bridge);
  await Promise.all([worker.start(), bridge.ready()]);
  return { queue, worker, bridge };
}

/** A new queue that nobody consumes. */
export async function idleQueue(url, options) {
  const queue = unique();
  const worker = workerOn(url).handle(queue, () => {}, options);
  await worker.start();
  await worker.close();
  return queue;
}

/** A plain amqplib channel, for playing someone else's program. */
export async function rawChannel(url = amqpUrl) {
  const connection = await amqplib.connect(url, { noDelay: true });
  connection.on('error', () => {});
  onTestFinished(() => connection.close().catch(() => {}));
  return (await connection.createChannel()).on('error', () => {});
}

/** Serves an app on loopback until the test ends, and resolves to its base URL. */
export async function serve(app) {
  const server = createServer(app).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** A promise that the test resolves. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return Object.assign(opened, { open });
}

export const never = () => new Promise(() => {});
export const next = (emitter, event) => new Promise((resolve) => emitter.once(event, resolve));

/** The error that a promise rejects with. */
export const failure = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a failure, got ${JSON.stringify(value)}`)),
    (error) => error,
  );

export function recordingLogger() {
  const lines = [];
  const record = (level) => (fields, message) => lines.push({ level, message, ...fields });
  return { lines, warn: record('warn'), error: record('error') };
}

/** A proxy that is closed after the test. */
export async function proxyTo(url, options) {
  const proxy = await startProxy(url, options);
  onTestFinished(proxy.close);
  return proxy;
}

/** A Node program that is killed after the test. */
export function launchNode(args, options) {
  const program = launch(process.execPath, args, options);
  onTestFinished(() => program.stop());
  return program;
}

export async function workerProcess(url, queue, options = {}) {
  const program = launchNode(['test/support/peers/worker-process.js', url, queue, JSON.stringify(options)]);
  await program.printed(/started/);
  return program;
}

/** How often the worker processes ran each request. */
export function runsOf(...programs) {
  const runs = new Map();
  for (const [, n] of programs.flatMap(({ stdout }) => [...stdout.matchAll(/^ran (\d+)/gm)])) {
    runs.set(Number(n), (runs.get(Number(n)) ?? 0) + 1);
  }
  return runs;
}

export async function collect(items, into = []) {
  for await (const item of items) into.push(item);
  return into;
}

/** A handler that runs until its signal aborts. */
export function patient() {
  const [started, aborted] = [gate(), gate()];
  const handler = (_body, { signal }) =>
    new Promise((_resolve, reject) => {
      signal.addEventListener('abort', () => reject(aborted.open(signal.reason)));
      started.open();
    });
  return { handler, started, aborted };
}
