// Makes calls under OpenTelemetry's instrumentation of amqplib, which has to be set up before amqplib is loaded.
// Prints the spans, and how many requests are still in memory.
import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { AmqplibInstrumentation } from '@opentelemetry/instrumentation-amqplib';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';

const [url, queue] = process.argv.slice(2);
const exporter = new InMemorySpanExporter();
new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register();
new AmqplibInstrumentation().enable();
const { createBridge, createWorker } = await import('stashbridge');
const { results, rpc } = await import('stashbridge/express');
const { default: express } = await import('express');
const { default: amqplib } = await import('amqplib');

const bodies = [];
const worker = createWorker({ url, logger: false }).handle(queue, (body, ctx) => {
  // With or without instrumentation, the first long call stays with the channel that was opened for its reply.
  if (!ctx.http) bodies.push(new WeakRef(ctx.rawBody));
  return body;
});
const bridge = createBridge({ url, logger: false });
await Promise.all([worker.start(), bridge.ready()]);
const server = express()
  .use(results(bridge), rpc(bridge, queue, { idempotency: true }))
  .listen(0, '127.0.0.1');
await once(server, 'listening');
for (const body of ['small', 'x'.repeat(10_000)]) {
  await bridge.send(queue, body);
  const headers = { 'idempotency-key': String(body.length) };
  await (await fetch(`http://127.0.0.1:${server.address().port}`, { method: 'POST', body, headers })).text();
  await bridge.call(queue, body);
}
await nextTurn();
globalThis.gc();
// The latest request may still be waiting for its ack.
const kept = bodies.slice(0, 3).filter((body) => body.deref()).length;
server.close();
await Promise.all([bridge.close(), worker.close()]);

const own = await amqplib.connect(url);
(await own.createChannel()).publish('', '', Buffer.alloc(0));
await own.close();

const spans = exporter.getFinishedSpans().map((span) => ({
  name: span.name,
  status: span.status.code,
  id: span.spanContext().spanId,
  parent: span.parentSpanContext?.spanId,
}));
console.log(JSON.stringify({ spans, kept }));
