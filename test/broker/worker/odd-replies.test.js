import { ReplyError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { amqpUrl, onBothTransports, onRabbit, pair, rawChannel, recordingLogger } from '../../support/fixtures.js';

const fail = (error) => Promise.reject(error);
const unreadable = {
  get() {
    throw new Error('unreadable');
  },
};
const ODD = {
  longType: () => new Response('x', { headers: { 'content-type': `text/${'x'.repeat(295)}` } }),
  wideType: () => new Response('x', { headers: { 'content-type': `text/${'é'.repeat(200)}` } }),
  blobType: () => new Blob(['x'], { type: `text/${'x'.repeat(295)}` }),
  longName: () => new Response('x', { headers: { ['x'.repeat(300)]: 'x' } }),
  noStatus: () => Response.error(),
  // fetch() passes on any status of three digits.
  highStatus: () => Object.defineProperty(new Response('x'), 'status', { value: 999 }),
  changedStatus: () => fail(Object.assign(new ReplyError('x'), { status: 999 })),
  changedData: () => fail(Object.assign(new ReplyError('x'), { data: 1n })),
  unreadableError: () => fail(Object.defineProperties(new Error(), { stack: unreadable, message: unreadable })),
};

onBothTransports('a reply that cannot be sent', (url) => {
  test.each(Object.keys(ODD))('%s fails only its own call, alone and among others', async (kind) => {
    const logger = recordingLogger();
    const { bridge, queue } = await pair(url, (body) => (body === kind ? ODD[kind]() : body), { worker: { logger } });
    const call = (body) => bridge.call(queue, body).catch((error) => error.remote?.code ?? error.code);
    expect(await call(kind)).toBe('INTERNAL');
    expect(await Promise.all([1, 2, kind, 3, 4, 5].map(call))).toEqual([1, 2, 'INTERNAL', 3, 4, 5]);
    if (kind.endsWith('Type')) expect(logger.lines[0].message).toMatch(/contentType must be .*255 bytes/);
  });
});

onRabbit("a handler that passes on its request's headers", () => {
  test('keeps the type of every field, and leaves out those that route', async () => {
    const { queue } = await pair(amqpUrl, (_body, ctx) => reply(ctx.headers.CC, { headers: ctx.headers }));
    const price = { '!': 'decimal', value: { places: 2, digits: 2 ** 32 - 150 } };
    const time = { '!': 'timestamp', value: 1_700_000_000 };
    const headers = {
      price,
      time,
      nested: [{ price, time }],
      bytes: Buffer.of(255),
      none: null,
      big: 2 ** 60,
      half: 0.5,
    };
    const channel = await rawChannel();
    const { queue: replyTo } = await channel.assertQueue('', { exclusive: true });
    channel.sendToQueue(queue, Buffer.from('x'), { replyTo, headers: { ...headers, CC: ['nowhere'], 'X-SB-A': 1 } });
    const answer = await new Promise((resolve) => channel.consume(replyTo, resolve, { noAck: true }));
    expect([String(answer.content), answer.properties.headers]).toEqual(['["nowhere"]', headers]);
  });
});

onBothTransports('ctx.rawBody', (url) => {
  test('has the bytes as they were sent', async () => {
    const { bridge, queue } = await pair(url, (body, { rawBody }) => [body, rawBody.toString()]);
    const text = '{ "a": 1.0 }\n';
    expect(await bridge.call(queue, Buffer.from(text), { contentType: 'application/json' })).toEqual([{ a: 1 }, text]);
  });
});
