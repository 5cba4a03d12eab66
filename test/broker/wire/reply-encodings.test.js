import { deflateSync, gzipSync } from 'node:zlib';
import express from 'express';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, failure, idleQueue, onRabbit, rawChannel, serve } from '../../support/fixtures.js';

const json = '{"name":"Zoë"}';

/** A foreign worker that gives one reply to every request. */
async function answering(body, properties) {
  const [queue, channel] = [await idleQueue(amqpUrl), await rawChannel()];
  const answer = ({ properties: { replyTo, correlationId } }) =>
    channel.sendToQueue(replyTo, body, { ...properties, correlationId });
  await channel.consume(queue, answer, { noAck: true });
  return queue;
}

onRabbit('a reply', () => {
  test.each([
    ['gzip, UTF-8', gzipSync(json)],
    ['gzip:UTF-8', gzipSync(json)],
    ['deflate, ISO-8859-1', deflateSync(Buffer.from(json, 'latin1'))],
    ['ISO-8859-1', Buffer.from(json, 'latin1')],
    ['UTF-16LE', Buffer.from(json, 'utf16le')],
    ['binary', Buffer.from(json)],
    ['US-ASCII', Buffer.from(json)],
  ])('with the content encoding %s is decoded, also over HTTP', async (contentEncoding, body) => {
    const bridge = bridgeOn(amqpUrl);
    for (const contentType of ['application/json', undefined]) {
      const queue = await answering(body, { contentType, contentEncoding });
      expect(await bridge.call(queue)).toEqual({ name: 'Zoë' });
      expect(await (await fetch(await serve(express().use(rpc(bridge, queue))))).text()).toBe(json);
    }
  });

  test('in an unknown compression is refused as JSON, and handed over as bytes', async () => {
    const [bridge, body] = [bridgeOn(amqpUrl), Buffer.from([1, 2])];
    const call = async (contentType) => bridge.call(await answering(body, { contentType, contentEncoding: 'zstd' }));
    expect((await failure(call('application/json'))).message).toMatch(/compressed with zstd/);
    expect(await call('application/octet-stream')).toEqual(body);
  });
});
