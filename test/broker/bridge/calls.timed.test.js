import { getEventListeners } from 'node:events';
import { BridgeError, ReplyError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import {
  bridgeOn,
  failure,
  gate,
  idleQueue,
  never,
  next,
  onBothTransports,
  pair,
  recordingLogger,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { runScript } from '../../support/processes.js';

const echo = (body) => body;

onBothTransports('calls', (url) => {
  test.each(['queue', 'direct'])('every kind of body comes back as it went, with replies: %s', async (replies) => {
    const { bridge, queue } = await pair(url, echo, { bridge: { replies } });
    const bodies = [
      { a: [1, 'é'] },
      [],
      0,
      false,
      null,
      undefined,
      '',
      '42',
      '{"a":1}',
      '🐇',
      '\ud800',
      Buffer.from([0, 255]),
      Buffer.alloc(0),
    ];
    for (const body of bodies) expect(await bridge.call(queue, body)).toEqual(body);
    expect(await bridge.call(queue, new Uint8Array([1, 2, 3]).subarray(1))).toEqual(Buffer.from([2, 3]));
    const largest = Buffer.alloc(4 * 1024 * 1024, 7);
    expect(largest.equals(await bridge.call(queue, largest))).toBe(true);
  });

  test('request gives the status and headers, and the handler gets its context', async () => {
    const { bridge, queue } = await pair(url, (_body, { id, headers, redelivered, http, remaining }) =>
      reply({ id, headers, redelivered, http, remaining: remaining() }, { status: 201, headers: { etag: 'x' } }),
    );
    const headers = { text: 'a\r\nb', n: 1.5, at: new Date(0), big: 5n, skip: undefined, deep: { list: [null] } };
    const { body, ...rest } = await bridge.request(queue, {}, { headers, timeout: 9000 });
    expect(rest).toEqual({ status: 201, headers: { etag: 'x' } });
    expect(body).toEqual({
      id: expect.stringMatching(/^[0-9a-f-]{36}$/),
      headers: { text: 'a\r\nb', n: 1.5, at: '1970-01-01T00:00:00.000Z', big: '5', deep: { list: [null] } },
      redelivered: false,
      remaining: expect.toSatisfy((ms) => ms > 0 && ms <= 9000),
    });
  });

  test('a ReplyError reaches the caller, and any other throw stays at the worker', async () => {
    const logger = recordingLogger();
    const handler = (kind) => {
      if (kind === 'meant')
        throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND', data: { id: 7 } });
      if (kind === 'status') return reply({ why: 'taken' }, { status: 409 });
      if (kind === 'unsendable') return { big: 1n };
      if (kind === 'huge') return Buffer.alloc(2000);
      throw kind === 'null' ? null : new Error('secret');
    };
    const { bridge, queue } = await pair(url, handler, { worker: { logger, maxBodyBytes: 1000 } });
    const meant = await failure(bridge.call(queue, 'meant'));
    expect(meant).toBeInstanceOf(BridgeError);
    expect(meant).toMatchObject({ code: 'REMOTE', status: 404, target: queue, delivered: 'yes' });
    expect(meant.remote).toEqual({ status: 404, code: 'USER_NOT_FOUND', message: 'No such user', data: { id: 7 } });
    expect((await failure(bridge.call(queue, 'status'))).remote).toMatchObject({ status: 409, data: { why: 'taken' } });
    expect(logger.lines).toEqual([]);
    for (const kind of ['bug', 'null', 'unsendable']) {
      const error = await failure(bridge.call(queue, kind));
      expect(error.remote).toMatchObject({ status: 500, code: 'INTERNAL' });
      expect(JSON.stringify([error, error.message])).not.toContain('secret');
    }
    expect((await failure(bridge.call(queue, 'huge'))).remote.code).toBe('REPLY_TOO_LARGE');
    expect((await failure(bridge.call(queue, Buffer.alloc(2000)))).remote.status).toBe(413);
    expect((await failure(bridge.call(queue, '{', { contentType: 'application/json' }))).remote.status).toBe(400);
    expect(logger.lines.map(({ err }) => err?.message)).toEqual(['secret', undefined, undefined, undefined]);
  });

  test('a reply that cannot be read is BAD_REPLY', async () => {
    const { bridge, queue } = await pair(url, () => reply('{', { contentType: 'application/json' }));
    expect(await failure(bridge.call(queue))).toMatchObject({ code: 'BAD_REPLY', delivered: 'yes', status: 502 });
  });

  test('a missing queue, binding or exchange is NO_ROUTE without waiting for the deadline', async () => {
    const bridge = bridgeOn(url, { timeout: 3_600_000 });
    for (const target of [unique(), { exchange: 'amq.direct', routingKey: unique() }, { exchange: unique('x') }]) {
      const errors = await Promise.all([1, 2, 3].map(() => failure(bridge.call(target))));
      for (const error of errors) expect(error).toMatchObject({ code: 'NO_ROUTE', delivered: 'no' });
      expect(errors[0].message).toContain(target.exchange ?? target);
    }
  });

  test('a silent worker is a TIMEOUT, and its late reply is counted and dropped', async () => {
    const release = gate();
    const { bridge, queue } = await pair(url, () => release);
    const start = performance.now();
    expect(await failure(bridge.call(queue, {}, { timeout: 300 }))).toMatchObject({
      code: 'TIMEOUT',
      delivered: 'maybe',
    });
    expect(performance.now() - start).toBeGreaterThanOrEqual(300);
    release.open('late');
    await next(bridge, 'lateReply');
    expect(bridge.stats()).toMatchObject({ pending: 0, lateReplies: 1 });
    expect(await bridge.registry.metrics()).toContain('stashbridge_late_replies_total 1');
  });

  test('a signal aborts its calls, and is released by those that end', async () => {
    const { bridge, queue } = await pair(url, (body) => body ?? never());
    const controller = new AbortController();
    const { signal } = controller;
    await Promise.all(Array.from({ length: 50 }, () => bridge.call(queue, 1, { signal })));
    expect(getEventListeners(signal, 'abort')).toEqual([]);
    const calls = [1, 2].map(() => failure(bridge.call(queue, undefined, { signal, fallback: 'unused' })));
    controller.abort('enough');
    for (const error of await Promise.all(calls)) expect(error).toMatchObject({ code: 'ABORTED', cause: 'enough' });
    expect(await failure(bridge.call(queue, 1, { signal }))).toMatchObject({ code: 'ABORTED', delivered: 'no' });
    expect(bridge.stats().pending).toBe(0);
  });

  test("a fallback stands in for the service's failures and not for the caller's", async () => {
    const { bridge, queue } = await pair(url, (status) => reply({}, { status }));
    expect(await bridge.call(queue, 500, { fallback: null })).toBe(null);
    expect(await bridge.call(unique(), 1, { fallback: async (error) => error.code })).toBe('NO_ROUTE');
    expect(await bridge.request(queue, 503, { fallback: 7 })).toEqual({ body: 7, status: 200, headers: {} });
    expect((await failure(bridge.call(queue, 404, { fallback: 7 }))).status).toBe(404);
  });

  test('concurrency bounds the handlers, and 1 keeps strict order', async () => {
    for (const concurrency of [1, 3]) {
      const started = [];
      let [running, most] = [0, 0];
      const handler = async (n) => {
        started.push(n);
        most = Math.max(most, ++running);
        if (n < concurrency) await expect.poll(() => most).toBe(concurrency);
        await new Promise((resolve) => setTimeout(resolve, n % 3));
        running--;
      };
      const { bridge, queue } = await pair(url, handler, { handle: { concurrency } });
      const numbers = Array.from({ length: 30 }, (_, n) => n);
      await Promise.all(numbers.map((n) => bridge.call(queue, n)));
      expect({ started, most }).toEqual({ started: numbers, most: concurrency });
    }
  });

  test('a higher priority overtakes the queue', async () => {
    const options = { concurrency: 1, maxPriority: 5 };
    const queue = await idleQueue(url, options);
    const bridge = bridgeOn(url);
    const calls = [bridge.call(queue, 'low'), bridge.call(queue, 'high', { priority: 5 })];
    await expect.poll(() => bridge.stats().unsentBytes).toBe(0);
    const order = [];
    await workerOn(url)
      .handle(queue, (name) => order.push(name), options)
      .start();
    await Promise.all(calls);
    expect(order).toEqual(['high', 'low']);
  });

  test('a worker declares the exchange and bindings of its target, also after it has started', async () => {
    const exchange = unique('x');
    const worker = workerOn(url);
    await worker.start();
    worker.handle({ exchange, routingKey: 'users.*' }, () => 'user', {
      bindings: [{ exchange: 'amq.direct', routingKey: exchange }],
    });
    await worker.start();
    const bridge = bridgeOn(url);
    expect(await bridge.call({ exchange, routingKey: 'users.get' })).toBe('user');
    expect(await bridge.call({ exchange: 'amq.direct', routingKey: exchange })).toBe('user');
  });

  test('a worker uses a queue as it finds it, unless it asked for something else', async () => {
    const queue = await idleQueue(url, { maxLength: 5 });
    await workerOn(url).handle(queue, echo).start();
    expect(await bridgeOn(url).call(queue, 1)).toBe(1);
    await expect(workerOn(url).handle(queue, echo, { maxLength: 6 }).start()).rejects.toThrow(/inequivalent/);
    await expect(workerOn(url).handle(unique(), echo, { declare: false }).start()).rejects.toThrow(/NOT_FOUND/);
  });

  test('listeners and loggers that throw disturb nothing', async () => {
    const boom = () => {
      throw new Error('boom');
    };
    const logger = { warn: boom, error: boom };
    const { bridge, worker, queue } = await pair(url, echo, { bridge: { logger }, worker: { logger } });
    bridge.on('call', boom).on('call', async () => boom());
    worker.on('request', boom);
    expect([await bridge.call(queue, 1), await bridge.call(queue, 2)]).toEqual([1, 2]);
  });

  test('close lets pending calls finish, refuses new ones, and fails what outlasts the grace', async () => {
    const release = gate();
    const { bridge, queue } = await pair(url, (stuck) => (stuck ? never() : release));
    const [quick, stuck] = [bridge.call(queue, false), failure(bridge.call(queue, true))];
    const closed = bridge.close({ grace: 1000 });
    expect(await failure(bridge.call(queue))).toMatchObject({ code: 'CLOSED', delivered: 'no' });
    expect(bridge.health().ready).toBe(false);
    release.open('done');
    expect(await quick).toBe('done');
    expect(await stuck).toMatchObject({ code: 'CLOSED', delivered: 'maybe' });
    await closed;
    await expect(bridge.ready()).rejects.toMatchObject({ code: 'CLOSED' });
  });

  test('after close the process exits by itself', async () => {
    const result = await runScript(
      `import { createBridge, createWorker } from 'stashbridge';
      await createBridge().close();
      const worker = createWorker().handle('${unique()}', () => 1).handle('exit', (_, ctx) => ctx.signal.aborted);
      await worker.start();
      const bridge = createBridge({ timeout: 3_600_000 });
      console.log(await bridge.call('exit'));
      await Promise.all([bridge[Symbol.asyncDispose](), worker.close()]);`,
      { AMQP_URL: url },
    );
    expect(result).toEqual({ code: 0, stdout: 'false\n', stderr: '' });
  });
});
