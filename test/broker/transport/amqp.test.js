import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import {
  amqpUrl,
  asUser,
  bridgeOn,
  failure,
  gate,
  onRabbit,
  pair,
  proxyTo,
  rawChannel,
  recordingLogger,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { findProgram, run } from '../../support/processes.js';
import { MAX_MESSAGE_SIZE, ODD_PASSWORD } from '../../support/rabbitmq.js';

const echo = (body) => body;

onRabbit('on RabbitMQ', () => {
  test('a request is plain AMQP RPC, and duplicate and unknown replies are dropped', async () => {
    const channel = await rawChannel();
    const { queue } = await channel.assertQueue(unique());
    const request = gate();
    await channel.consume(queue, request.open, { noAck: true });
    const bridge = bridgeOn(amqpUrl);
    const call = bridge.request(queue, { id: 7 }, { timeout: 9000 });

    const { content, properties } = await request;
    expect(String(content)).toBe('{"id":7}');
    expect(properties).toMatchObject({
      contentType: 'application/json',
      contentEncoding: undefined,
      replyTo: expect.stringMatching(/^stashbridge\.replies\./),
    });
    expect(Number(properties.expiration)).toSatisfy((ms) => Number.isInteger(ms) && ms > 0 && ms <= 9000);
    const { correlationId, replyTo, headers } = properties;
    for (const [text, id] of [['stray', 'unknown'], ['none'], ['first', correlationId], ['second', correlationId]]) {
      channel.sendToQueue(replyTo, Buffer.from(text), { correlationId: id, headers });
    }
    expect(await call).toEqual({ body: 'first', status: 200, headers: {} });
    await expect.poll(() => bridge.stats().lateReplies).toBe(3);

    await bridge.close();
    await expect(channel.checkQueue(replyTo)).rejects.toThrow(/NOT_FOUND/);
  });

  test('a request without a reply address is run and acked', async () => {
    const handler = vi.fn();
    const { worker, queue } = await pair(amqpUrl, handler);
    const channel = await rawChannel();
    channel.sendToQueue(queue, Buffer.from('{"a":1}'));
    await expect.poll(() => handler.mock.calls[0]?.[0]).toEqual({ a: 1 });
    await worker.close();
    expect((await channel.checkQueue(queue)).messageCount).toBe(0);
  });

  test('a vhost and a password may hold any characters', async () => {
    const { bridge, queue } = await pair(`${asUser('odd', ODD_PASSWORD)}/team%2Fa`, echo);
    expect(await bridge.call(queue, 1)).toBe(1);
    expect((await failure(bridgeOn(amqpUrl).call(queue))).code).toBe('NO_ROUTE');
  });

  test.each([
    ['password', () => asUser('guest', 'hunter2'), /user name and password/],
    ['vhost', () => `${asUser('odd', ODD_PASSWORD)}/nowhere`, /vhost/],
  ])('a wrong %s is a clear error that holds no credentials', async (_what, url, message) => {
    const logger = recordingLogger();
    const bridge = bridgeOn(url(), { logger, timeout: 3_600_000 });
    const errors = await Promise.all(
      [bridge.call('q'), bridge.ready(), workerOn(url(), { logger }).start()].map(failure),
    );
    errors.push(await failure(bridge.call('q')));
    for (const error of errors)
      expect(error).toMatchObject({ code: 'UNAVAILABLE', delivered: 'no', message: expect.stringMatching(message) });
    expect(logger.lines.map(({ level }) => level)).toEqual(['error', 'error']);
    expect(inspect([errors, logger.lines, bridge.health(), bridge], { depth: 9 })).not.toMatch(/hunter2|p%40ss|p@ss/);
  });

  test.skipIf(!findProgram('openssl'))('amqps:// verifies the certificate', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'stashbridge-tls-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const args =
      'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
    await run('openssl', args.split(' '), { cwd: folder });
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(folder, name)));
    const proxy = await proxyTo(amqpUrl, { tls: { key, cert } });
    const url = proxy.url.replace('amqp:', 'amqps:');
    const tls = { ca: cert };
    const { bridge, queue } = await pair(url, echo, { bridge: { tls }, worker: { tls } });
    expect(await bridge.call(queue, 'secure')).toBe('secure');
    await expect(bridgeOn(url).ready()).rejects.toThrow(/TLS failed/);
  });

  test("an account that may declare nothing works with replies: 'direct', and is told so", async () => {
    const { queue } = await (await rawChannel()).assertQueue(unique('open'));
    await workerOn(asUser('limited')).handle(queue, echo).start();
    expect(await bridgeOn(asUser('limited'), { replies: 'direct' }).call(queue, 1)).toBe(1);
    await expect(bridgeOn(asUser('limited')).call(queue, 1)).rejects.toThrow(/replies: 'direct'/);
  });

  test('a worker that may not reply refuses to start', async () => {
    await expect(workerOn(asUser('mute')).handle(unique(), echo).start()).rejects.toThrow(/ACCESS_REFUSED/);
  });

  test("a body over the broker's own limit fails only its call, in either direction", async () => {
    const limits = { maxBodyBytes: Infinity };
    const runs = [];
    const handler = (n) => (runs.push(n) && n === 'huge' ? Buffer.alloc(MAX_MESSAGE_SIZE + 1) : n);
    const { bridge, queue } = await pair(amqpUrl, handler, { bridge: limits, worker: limits });
    await bridge.call(queue, 0);
    const calls = [1, 2, Buffer.alloc(MAX_MESSAGE_SIZE + 1), 3, 4].map((body) => bridge.call(queue, body));
    expect(await Promise.allSettled(calls)).toMatchObject([
      { value: 1 },
      { value: 2 },
      { reason: { code: 'TOO_LARGE', delivered: 'no' } },
      { value: 3 },
      { value: 4 },
    ]);
    expect(runs.sort()).toEqual([0, 1, 2, 3, 4]);
    expect((await failure(bridge.call(queue, 'huge'))).remote.code).toBe('REPLY_TOO_LARGE');
  });

  test("one turn's requests share one socket write, with Nagle's algorithm off", async () => {
    const noDelay = vi.spyOn(Socket.prototype, 'setNoDelay');
    const { bridge, queue } = await pair(amqpUrl, echo);
    expect(noDelay.mock.calls).toEqual([[true], [true]]);
    await Promise.all([bridge.call(queue), bridge.call(queue)]);
    const write = vi.spyOn(Socket.prototype, 'write');
    await Promise.all(Array.from({ length: 50 }, () => bridge.call(queue, 'marker')));
    // The worker's replies hold the marker too, and its answer to another test's discover() names the queue.
    const requests = write.mock.calls.filter(([bytes]) => bytes.includes('x-sb-deadline') && bytes.includes('marker'));
    vi.restoreAllMocks();
    expect(requests).toHaveLength(1);
  });
});
