import amqplib from 'amqplib';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { FrameWriter, isPlain, PUBLISH_ROOM } from '../../../src/transport/amqp/frames.js';
import { WriteBatch } from '../../../src/transport/amqp/writes.js';
import { amqpUrl, onRabbit, pair } from '../../support/fixtures.js';

async function connect() {
  const model = await amqplib.connect(amqpUrl);
  onTestFinished(() => model.close().catch(() => {}));
  return model;
}

const text = (maxLength) =>
  fc.oneof(
    fc.string({ maxLength, size: 'max' }),
    fc.string({ maxLength, size: 'max', unit: fc.constantFrom('é', '€', 'a', '😀', '\ud800', '\0') }),
  );
const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const edges = [7, 15, 31, 32].flatMap((bits) => [2 ** bits, 2 ** bits - 1, -(2 ** bits), -(2 ** bits) - 1]);
const header = fc.oneof(text(500), fc.maxSafeInteger(), fc.constantFrom(...edges, 0, 1.5, true));
const messages = fc.record({
  body: fc.nat(4200).map((length) => Buffer.alloc(length, length)),
  contentType: optional(text(60)),
  correlationId: optional(text(90)),
  replyTo: optional(text(60)),
  expiration: optional(fc.nat().map(String)),
  priority: optional(fc.nat(255)),
  persistent: optional(fc.boolean()),
  headers: optional(fc.dictionary(fc.oneof(fc.constantFrom('x-sb-http', 'a', 'b'), text(60)), header, { maxKeys: 3 })),
});

/** amqplib would choose a narrower type than ours for a small integer. */
const withInt32 = (headers = {}) =>
  Object.fromEntries(
    Object.entries(headers).map(([name, value]) => [name, value === (value | 0) ? { '!': 'int32', value } : value]),
  );

onRabbit("amqplib's writes", () => {
  test('a plain message is written byte for byte as amqplib would, within the smallest frame limit', async () => {
    const model = await connect();
    const channel = await model.createChannel();
    // What amqplib writes is collected here, and never reaches the broker.
    const frames = [];
    model.connection.channels[channel.ch].buffer.write = (frame) => frames.push(frame);
    let compared = 0;
    const same = (exchange, routingKey, message, mandatory) => {
      if (!isPlain(exchange, routingKey, message)) return;
      const writer = new FrameWriter(Buffer.alloc(PUBLISH_ROOM));
      writer.writePublish(channel.ch, exchange, routingKey, message, mandatory);
      channel.publish(exchange, routingKey, message.body, {
        ...message,
        headers: withInt32(message.headers),
        mandatory,
      });
      expect(writer.buffer.toString('hex', 0, writer.at)).toBe(Buffer.concat(frames.splice(0)).toString('hex'));
      for (let at = 0; at < writer.at; at += writer.buffer.readUInt32BE(at + 3) + 8) {
        expect(writer.buffer.readUInt32BE(at + 3) + 8).toBeLessThanOrEqual(4096);
      }
      compared++;
    };
    fc.assert(fc.property(text(60), text(90), messages, fc.boolean(), same), { seed: 7, numRuns: 2000 });
    expect(compared).toBeGreaterThan(500);
    const wide = '€'.repeat(85);
    const fullest = { contentType: wide, correlationId: wide, replyTo: wide, expiration: wide };
    compared = 0;
    same(wide, wide, { ...fullest, body: Buffer.alloc(4088), headers: { a: '€'.repeat(855) } }, true);
    expect(compared).toBe(1);
  });

  test('small and large messages keep their order and their bytes, across many slabs', async () => {
    const seen = [];
    const { bridge, queue } = await pair(amqpUrl, (body) => seen.push(body[0]) && body);
    const sizes = [1, 4088, 4089, 3000, 12_400, 200, 140_000];
    const bodies = Array.from({ length: 250 }, (_, n) => Buffer.alloc(sizes[n % sizes.length], n));
    const replies = await Promise.all(bodies.map((body) => bridge.call(queue, body)));
    expect(replies.filter((reply, n) => !reply.equals(bodies[n]))).toEqual([]);
    expect(seen).toEqual([...bodies.keys()]);
  });

  test('nothing is written for a channel or a connection that is closing', async () => {
    for (const closing of ['channel', 'model']) {
      const model = await connect();
      const channel = await model.createConfirmChannel();
      const publish = new WriteBatch(model).adopt(channel);
      const send = (onConfirm) => publish('', 'nowhere', { body: Buffer.from('x') }, onConfirm);
      expect(await new Promise(send)).toBe(null);
      const closed = { channel, model }[closing].close();
      expect(send(() => {})).toBe(false);
      await closed;
    }
  });
});
