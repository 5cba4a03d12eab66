import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';
import express from 'express';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  failure,
  idleQueue,
  onRabbit,
  pair,
  rawChannel,
  serve,
  unique,
} from './support/fixtures.js';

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

async function echoOverHttp() {
  const { bridge, queue } = await pair(`memory://${unique()}`, (body) => ({ body }));
  const base = await serve(express().use(rpc(bridge, queue)));
  const post = async (body, type, headers) =>
    (await fetch(base, { method: 'POST', body, headers: { 'content-type': type, ...headers } })).json();
  return { bridge, queue, post };
}

test('an HTTP body may be compressed twice', async () => {
  const { post } = await echoOverHttp();
  const body = brotliCompressSync(gzipSync(json));
  expect(await post(body, 'application/json', { 'content-encoding': 'gzip, br' })).toEqual({ body: { name: 'Zoë' } });
});

test('a text file arrives without its byte-order mark, and a string as it was given', async () => {
  const { bridge, queue, post } = await echoOverHttp();
  const marked = '\uFEFFname\r\nZoë';
  for (const type of ['text/csv', 'text/csv; charset=utf-8', 'text/plain']) {
    for (const encoding of ['utf8', 'utf16le']) {
      expect(await post(Buffer.from(marked, encoding), type)).toEqual({ body: 'name\r\nZoë' });
    }
  }
  expect(await bridge.call(queue, Buffer.from(marked), { contentType: 'text/csv' })).toEqual({ body: 'name\r\nZoë' });
  expect(await bridge.call(queue, marked)).toEqual({ body: marked });
});
