import fc from 'fast-check';
import { BridgeError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, onRabbit, pair } from '../../support/fixtures.js';
import { field, rawPeer, table } from '../../support/peers/raw-peer.js';

const bytes = (maxLength, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));
const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 3 });
const short = (...likely) => fc.oneof(bytes(255), fc.constantFrom('', ...likely));
const ours = ['deadline', 'http', 'window', 'reply-status', 'reply-clock', 'reply-seq', 'reply-run', 'reply-from'];
const name = short('X-Request-ID', '__proto__', '!', 'toString', 'valueOf', ...ours.map((end) => `x-sb-${end}`));
const WIDTHS = { t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, D: 5, l: 8, T: 8, V: 0 };
const { entries } = fc.letrec((tie) => ({
  entries: fc.array(fc.tuple(name, tie('value')), { maxLength: 4 }),
  value: fc.oneof(
    { maxDepth: 3 },
    fc.tuple(fc.constantFrom('S', 'x'), bytes(300)).map(([type, content]) => field(type, content)),
    fc
      .constantFrom(...Object.entries(WIDTHS))
      .chain(([type, width]) => bytes(width, width).map((content) => field(type, content))),
    tie('entries').map((inner) => field('F', table(inner))),
    fc.array(tie('value'), { maxLength: 3 }).map((items) => field('A', Buffer.concat(items))),
  ),
}));
const properties = {
  contentType: optional(short('application/json', 'text/plain; charset=x')),
  contentEncoding: optional(short('gzip', 'UTF-8')),
  headers: entries,
};
const body = fc.oneof(bytes(50, 1), fc.constant('{"a":1}'));
const options = { seed: 10, numRuns: 300, endOnFailure: true };

onRabbit('arbitrary bytes in AMQP properties', () => {
  const passOn = (_body, ctx) => reply(ctx.http?.path ?? 'ok', { headers: ctx.headers });

  test('a request gets a result or a failure, under its own id', async () => {
    const { queue, worker } = await pair(amqpUrl, passOn);
    const peer = await rawPeer();
    const statuses = new Set();
    const answered = async (content, given) => {
      peer.send(queue, content, { ...given, replyTo: peer.queue });
      const answer = await peer.next();
      const status = answer.headers['x-sb-reply-status'] ?? 200;
      statuses.add(status);
      expect(answer.raw.correlationId).toEqual(given.correlationId);
      if (status !== 200) expect(JSON.parse(answer.content).error.status).toBe(status);
    };
    await fc.assert(fc.asyncProperty(body, fc.record({ ...properties, correlationId: bytes(255) }), answered), options);
    expect([...statuses]).toEqual(expect.arrayContaining([200, 400]));
    expect(worker.stats().reconnects).toBe(0);
  });

  test('a request with any reply address ends once and is acked', async () => {
    const { queue, worker, bridge } = await pair(amqpUrl, passOn);
    const peer = await rawPeer();
    let ended = 0;
    worker.on('request', () => ended++);
    const direct = fc.stringMatching(/^[a-zA-Z0-9=.@]{0,30}$/).map((end) => `amq.rabbitmq.reply-to.${end}`);
    const requests = fc.record({ ...properties, replyTo: fc.oneof(bytes(255), direct), correlationId: bytes(255) });
    for (const [n, request] of fc.sample(requests, options).entries()) {
      const own = [
        ['x-sb-accept', field('S', n % 2 ? 'durable' : 'gather')],
        ['x-sb-deadline', field('I', [0, 0, 0, 1])],
      ];
      peer.send(queue, '1', {
        ...request,
        expiration: '60000',
        headers: [...(n % 10 < 2 ? own : own.slice(0, 1)), ...request.headers],
      });
    }
    await expect.poll(() => ended).toBeGreaterThanOrEqual(options.numRuns);
    expect(await bridge.call(queue)).toBe('ok');
    await worker.close();
    expect([ended, worker.stats().reconnects]).toEqual([options.numRuns + 1, 0]);
    expect((await peer.channel.checkQueue(queue)).messageCount).toBe(0);
  });

  test('a reply ends its call with a result or a failure that blames the reply', async () => {
    const peer = await rawPeer();
    const bridge = bridgeOn(amqpUrl, { breaker: false });
    const outcomes = new Set();
    const settles = async (content, given) => {
      const call = bridge.request(peer.queue).then(
        () => 'ok',
        (error) => error instanceof BridgeError && error.code,
      );
      const { replyTo, correlationId } = await peer.next();
      peer.send(replyTo, content, given);
      peer.send(replyTo, content, { ...given, correlationId });
      outcomes.add(await call);
      expect(['ok', 'BAD_REPLY', 'REMOTE']).toContain(await call);
    };
    const replies = fc.record({ ...properties, correlationId: bytes(255), replyTo: bytes(255) });
    await fc.assert(fc.asyncProperty(body, replies, settles), options);
    expect([...outcomes]).toEqual(expect.arrayContaining(['ok', 'BAD_REPLY']));
    expect(bridge.stats().reconnects).toBe(0);
  });
});
