// The benchmark's other processes. Each does the jobs that its parent names, and sends back what they return.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { checkEcho, echoBody } from './echo.js';
import { percentile } from './statistics.js';

const stackOf = ({ file }) => import(`./stacks/${file}.js`);
let call;
let count = 0;

const jobs = {
  async serve(setup) {
    await (await stackOf(setup)).serve(setup);
  },

  async connect(setup) {
    ({ call } = await (await stackOf(setup)).connect(setup));
  },

  /** A closed loop: each of `inFlight` callers makes its next call when it has its reply. */
  async load({ inFlight, seconds }) {
    const latencies = [];
    const start = performance.now();
    async function caller() {
      for (let now = start; now - start < seconds * 1000; ) {
        const body = echoBody(count++);
        const sentAt = performance.now();
        checkEcho(body, await call(body));
        now = performance.now();
        latencies.push(now - sentAt);
      }
    }
    await Promise.all(Array.from({ length: inFlight }, caller));
    const rate = (latencies.length * 1000) / (performance.now() - start);
    return { calls: latencies.length, rate, p50: percentile(latencies, 50), p99: percentile(latencies, 99) };
  },

  cpu: () => process.cpuUsage().user + process.cpuUsage().system,

  async listen(setup) {
    const { default: express } = await import('express');
    const { call, route = async (req, res) => res.json(await call(req.body)) } = await (await stackOf(setup)).connect(
      setup,
    );
    // rpc() makes no ETag, so the others are spared theirs.
    const server = express().set('etag', false).use(express.json()).post('/echo', route).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return `http://127.0.0.1:${server.address().port}`;
  },

  /** A bare node:http server on plain amqplib, with direct reply-to and no checks, deadlines or confirms. */
  async listenBare({ url, queue }) {
    const { default: amqplib } = await import('amqplib');
    const channel = await (await amqplib.connect(url, { noDelay: true })).createChannel();
    const [replyTo, contentType, pending] = ['amq.rabbitmq.reply-to', 'application/json', new Map()];
    const answer = ({ content, properties: { correlationId } }) => {
      pending.get(correlationId).setHeader('content-type', contentType).end(content);
      pending.delete(correlationId);
    };
    await channel.consume(replyTo, answer, { noAck: true });
    const server = createServer((req, res) => {
      const [chunks, correlationId] = [[], String(count++)];
      pending.set(correlationId, res);
      req.on('data', (chunk) => chunks.push(chunk));
      req.on('end', () => channel.sendToQueue(queue, Buffer.concat(chunks), { correlationId, replyTo, contentType }));
    }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    return `http://127.0.0.1:${server.address().port}`;
  },

  stash: async (setup) => (await import('./stash.js')).measureStash(setup),
  pending: async (setup) => (await import('./scaling.js')).costPerCall(setup),
  size: async (setup) => (await import('./scaling.js')).costPerByte(setup),
};

process.on('message', async ({ job, setup }) => process.send({ result: await jobs[job](setup) }));
