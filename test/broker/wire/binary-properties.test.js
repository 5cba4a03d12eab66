import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { amqpUrl, next, onRabbit, pair, recordingLogger } from '../../support/fixtures.js';
import { field, rawPeer, table } from '../../support/peers/raw-peer.js';

const accept = (kinds) => ['x-sb-accept', field('S', kinds)];
const ids = [Buffer.alloc(86, 0xff), Buffer.from('9f3c00e1a7b24d58c0ffee80d1e2f3a4', 'hex'), Buffer.alloc(255, 0x80)];

onRabbit('properties that are not UTF-8', () => {
  test.each(ids.map((id) => [id.length, id]))(
    'an id of %i bytes comes back on every kind of reply',
    async (_length, id) => {
      const headers = { list: [1, 2 ** 40, 0.5, null, true, { a: 'é' }], bytes: id };
      async function* items() {
        yield* [1, 2];
      }
      const { queue } = await pair(amqpUrl, (body, ctx) => {
        ctx.progress('half');
        if (body === 'throw') throw new Error('broken');
        return { stream: items(), large: reply('x'.repeat(300_000), { headers }) }[body] ?? ctx.id;
      });
      const peer = await rawPeer();
      const requestId = ['X-Request-ID', field('S', id)];
      async function call(body, kinds, count) {
        peer.send(queue, body, { correlationId: id, replyTo: peer.queue, headers: [accept(kinds), requestId] });
        const replies = [];
        while (replies.length < count) replies.push(await peer.next());
        for (const { raw } of replies) {
          expect(raw.correlationId).toEqual(id);
          expect(raw.headers.includes(table([requestId]))).toBe(true);
        }
        return replies.at(-1);
      }
      expect(String((await call('id', '', 1)).content)).toBe(id.toString('hex'));
      expect((await call('throw', '', 1)).headers['x-sb-reply-status']).toBe(500);
      expect((await call('stream', 'stream,progress', 4)).headers['x-sb-reply-kind']).toBe('end');
      expect((await call('id', 'durable', 1)).deliveryMode).toBe(2);
      expect(await call('large', '', 1)).toMatchObject({ headers, content: { length: 300_000 } });
    },
  );

  test('an id that holds U+FFFD as text stays text, and a byte array as request id is echoed', async () => {
    const { queue } = await pair(amqpUrl, (_body, ctx) => ctx.id);
    const peer = await rawPeer();
    peer.send(queue, '1', {
      correlationId: 'a\ufffd',
      replyTo: peer.queue,
      headers: [['X-Request-ID', field('x', ids[0])]],
    });
    expect(await peer.next()).toMatchObject({
      correlationId: 'a\ufffd',
      content: Buffer.from('a\ufffd'),
      headers: { 'X-Request-ID': ids[0] },
    });
  });

  test.each(['', 'durable'])(
    'a reply to such an address is logged, and its request acked (accept: %j)',
    async (kinds) => {
      const logger = recordingLogger();
      const { queue, worker } = await pair(amqpUrl, () => 1, { worker: { logger } });
      const peer = await rawPeer();
      // A deadline this old makes the worker want to ask for the time.
      const headers = [accept(kinds), ['x-sb-deadline', field('I', [0, 0, 0, 1])]];
      peer.send(queue, '1', { replyTo: ids[0], expiration: '60000', headers });
      await next(worker, 'request');
      await worker.close();
      expect(logger.lines).toMatchObject([{ level: 'error', message: expect.stringContaining('not UTF-8') }]);
      expect((await peer.channel.checkQueue(queue)).messageCount).toBe(0);
    },
  );
});
