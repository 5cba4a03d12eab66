import { brotliCompressSync, gzipSync } from 'node:zlib';
import express from 'express';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { pair, serve, unique } from '../../support/fixtures.js';

const json = '{"name":"Zoë"}';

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
