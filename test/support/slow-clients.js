// A gateway with a small heap, and the clients that try its memory. The fault tests and the benchmark share them.
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import amqplib from 'amqplib';
import { launch } from './processes.js';

export const MiB = 1024 * 1024;

/** `POST /size` answers with the length of its body, and `GET /items` is an endless stream of 1 MiB items. */
export async function smallGateway(url, createWorker, { countsBytes = true } = {}) {
  const [size, items] = ['size', 'items'].map((name) => `${name}.${randomUUID()}`);
  const folder = mkdtempSync(join(tmpdir(), 'stashbridge-test-'));
  const routes = [
    { method: 'POST', path: '/size', target: size, timeout: '1m' },
    { method: 'GET', path: '/items', target: items, timeout: '1m' },
  ];
  writeFileSync(join(folder, 'gateway.json'), JSON.stringify({ url, listen: 0, routes }));
  const flags = ['--max-old-space-size=256', '--import', './test/support/peers/report-memory.js'];
  const args = [...flags, 'dist/cli/main.js', 'serve', '--config', join(folder, 'gateway.json')];
  const program = launch(process.execPath, args, { ipc: true });
  const item = 'x'.repeat(MiB);
  const streams = { begun: 0, sent: 0 };
  async function* endless() {
    for (streams.begun++; ; streams.sent++) yield item;
  }
  const worker = createWorker({ url, logger: false }).handle(size, (body) => body.length);
  if (countsBytes) worker.handle(items, endless, { concurrency: 1000 });
  const other = countsBytes ? undefined : await itemPacedWorker(url, items, item, streams);
  await worker.start();
  const [, base] = await program.printed(/"url":"([^"]+)","adminUrl"/);
  return {
    url: base,
    streams,
    async peakMegabytes() {
      if (!program.alive) throw new Error(`The gateway has crashed: ${program.stderr}`);
      program.child.send('peak');
      return (await once(program.child, 'message'))[0];
    },
    async close() {
      await Promise.all([program.stop(), worker.close({ grace: 0 }), other?.close()]);
      rmSync(folder, { recursive: true });
    },
  };
}

/** Streams `item` for ever as release 0.1.0 does: it follows the credit for items, and knows nothing of bytes. */
export async function itemPacedWorker(url, queue, item, streams) {
  const connection = await amqplib.connect(url, { noDelay: true });
  const channel = await connection.createChannel();
  const body = Buffer.from(item);
  const calls = new Map();
  const nextDue = () => [...calls.values()].find(({ seq, upTo }) => seq < upTo);
  let sending = false;
  async function sendDue() {
    if (sending) return;
    sending = true;
    for (let due = nextDue(); due; due = nextDue()) {
      streams.sent++;
      const headers = { 'x-sb-reply-kind': 'item', 'x-sb-reply-seq': due.seq++, 'x-sb-reply-run': 'r' };
      const properties = { correlationId: due.correlationId, contentType: 'text/plain', headers };
      if (!channel.sendToQueue(due.replyTo, body, properties)) await once(channel, 'drain');
    }
    sending = false;
  }
  const onControl = ({ content }) => {
    const { credit, cancel = {} } = JSON.parse(content);
    if (calls.has(credit?.id)) calls.get(credit.id).upTo = credit.upTo;
    for (const id of Object.keys(cancel)) calls.delete(id);
    void sendDue();
  };
  const onRequest = ({ properties: { correlationId, replyTo, headers } }) => {
    calls.set(correlationId, { correlationId, replyTo, seq: 0, upTo: headers['x-sb-window'] });
    streams.begun++;
    void sendDue();
  };
  await channel.assertExchange('stashbridge.control', 'direct');
  await channel.assertQueue(queue, { exclusive: true });
  const control = await channel.assertQueue('', { exclusive: true });
  await channel.bindQueue(control.queue, 'stashbridge.control', queue);
  await channel.consume(control.queue, onControl, { noAck: true });
  await channel.consume(queue, onRequest, { noAck: true });
  return {
    close() {
      calls.clear();
      return connection.close();
    },
  };
}

const chunk = (bytes) => Buffer.concat([Buffer.from(`${bytes.length.toString(16)}\r\n`), bytes, Buffer.from('\r\n')]);
const CHUNKED = 'Transfer-Encoding: chunked';

/** Each kind gives the number of clients, their headers, and the part of the body that they send. */
export const UNFINISHED = {
  '400 uploads of 4 MiB': () => [400, `Content-Length: ${4 * MiB}`, Buffer.alloc(4 * MiB - 1)],
  '400 uploads that announce 4 MiB and send nothing': () => [400, `Content-Length: ${4 * MiB}`, Buffer.alloc(0)],
  '400 chunked uploads of 4 MiB': () => [400, CHUNKED, chunk(Buffer.alloc(4 * MiB))],
  '400 compressed uploads of 4 MiB': () => {
    const body = gzipSync(randomBytes(4 * MiB - 4096));
    return [400, `Content-Encoding: gzip\r\nContent-Length: ${body.length}`, body.subarray(0, -1)];
  },
  '3,000 uploads of 200 KiB': () => [3000, `Content-Length: ${200 * 1024}`, Buffer.alloc(200 * 1024 - 1)],
  '4 uploads in a million chunks of one byte': () => [4, CHUNKED, Buffer.from('1\r\nx\r\n'.repeat(1e6))],
};

async function open(url, count, write) {
  const sockets = [];
  while (sockets.length < count) {
    const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {});
    await once(socket, 'connect');
    sockets.push(socket);
  }
  const written = Promise.all(sockets.map((socket) => new Promise((resolve) => write(socket, resolve))));
  const close = () => {
    for (const socket of sockets) socket.destroy();
  };
  return { sockets, written, close };
}

/** `written` resolves once the gateway, or the kernel for it, has taken all that the clients send. */
export function hangUploads(url, [count, headers, body]) {
  return open(url, count, (socket, done) => {
    socket.write(`POST /size HTTP/1.1\r\nHost: test\r\n${headers}\r\n\r\n`);
    socket.write(body, done);
  });
}

/** Resolves once the gateway's worker has begun every stream, and has stopped sending. */
export async function stallReaders({ url, streams }, count) {
  const clients = await open(url, count, (socket, done) =>
    socket.pause().write('GET /items HTTP/1.1\r\nHost: test\r\nAccept: text/event-stream\r\n\r\n', done),
  );
  for (let before; streams.begun < count || streams.sent !== before; ) {
    before = streams.sent;
    await sleep(1000);
    // This reply queues behind the items, so a gateway that is merely slow does not pass for one that has stopped.
    await upload(url, Buffer.alloc(1)).catch(() => {});
  }
  return clients;
}

/** Resolves to the status and then the reply, or the `Retry-After` of a refusal. The headers go ahead of the body. */
export async function upload(url, body, { chunked = false } = {}) {
  const headers = chunked ? {} : { 'content-length': body.length };
  const req = request(`${url}/size`, {
    method: 'POST',
    headers: { ...headers, connection: 'keep-alive' },
    agent: false,
  });
  req.flushHeaders();
  await sleep(5);
  const [response] = await once(req.on('error', () => {}).end(body), 'response');
  const reply = await text(response);
  req.destroy();
  return `${response.statusCode} ${response.headers['retry-after'] ?? reply}`;
}

/** Sends small requests of every shape until `done` resolves. Resolves to those that failed, and the longest wait. */
export async function smallRequestsUntil(url, done) {
  const result = { failed: [], slowest: 0 };
  let over = false;
  void done.then(() => {
    over = true;
  });
  for (let last = false; !last; await sleep(50)) {
    last = over;
    for (const [size, chunked] of [[10], [10, true], [50_000], [50_000, true]]) {
      const start = performance.now();
      const outcome = await upload(url, Buffer.alloc(size), { chunked });
      result.slowest = Math.max(result.slowest, Math.round(performance.now() - start));
      if (outcome !== `200 ${size}`) result.failed.push(outcome);
    }
  }
  return result;
}
