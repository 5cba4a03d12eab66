import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { afterEach, expect, test } from 'vitest';
import { failure, onBothTransports, pair, unique } from '../../support/fixtures.js';
import { gatewayWith } from '../../support/gateway.js';

const TRACE_ID = '4bf92f3577b34da6a3ce929d0e0e4736';
const traceparent = `00-${TRACE_ID}-00f067aa0ba902b7-01`;

function registerSdk(options) {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register(options);
  return () => exporter.getFinishedSpans();
}

afterEach(() => {
  context.disable();
  trace.disable();
  propagation.disable();
});

onBothTransports('tracing', (url) => {
  async function viaGateway(handler) {
    const { queue } = await pair(url, handler);
    const gateway = await gatewayWith({ url, routes: [{ method: 'GET', path: '/users/:id', target: queue }] });
    return {
      queue,
      get: async () => (await fetch(`${gateway.url}/users/7`, { headers: { traceparent, baggage: 'a=b' } })).json(),
    };
  }

  test("one trace runs from the client's traceparent through the call into the handler", async () => {
    const { queue, get } = await viaGateway(async (_body, ctx) => {
      await null;
      trace.getTracer('app').startSpan('query').end();
      return Object.keys(ctx.headers);
    });
    const spans = registerSdk();
    expect(await get()).not.toContain('baggage');
    await expect.poll(spans).toHaveLength(4);
    const chain = ['GET /users/:id', `send ${queue}`, `process ${queue}`, 'query'].map((name) =>
      spans().find((span) => span.name === name),
    );
    expect(chain.map((span) => span.kind)).toEqual([
      SpanKind.SERVER,
      SpanKind.PRODUCER,
      SpanKind.CONSUMER,
      SpanKind.INTERNAL,
    ]);
    expect(chain.map((span) => span.spanContext().traceId)).toEqual(Array(4).fill(TRACE_ID));
    expect(chain.map((span) => span.parentSpanContext.spanId)).toEqual([
      '00f067aa0ba902b7',
      ...chain.slice(0, 3).map((span) => span.spanContext().spanId),
    ]);
    expect(chain[1].attributes).toMatchObject({
      'messaging.system': 'rabbitmq',
      'messaging.operation.type': 'send',
      'messaging.destination.name': queue,
      'messaging.message.conversation_id': chain[2].attributes['messaging.message.conversation_id'],
    });
  });

  test('a failed or refused call marks its span', async () => {
    const { bridge, queue } = await pair(url, () => {});
    const spans = registerSdk();
    await failure(bridge.call(unique()));
    await failure(bridge.call(queue, 1n));
    expect(spans().map(({ status, attributes }) => [status.code, attributes['error.type']])).toEqual([
      [SpanStatusCode.ERROR, 'NO_ROUTE'],
      [SpanStatusCode.ERROR, 'INVALID_REQUEST'],
    ]);
  });

  test('a propagator is given the active context, in which the span of the call is active', async () => {
    const { bridge, queue } = await pair(url, (_body, ctx) => [ctx.headers.span]);
    const inject = (given, headers) => {
      if (given === context.active()) headers.span = trace.getActiveSpan().name;
    };
    registerSdk({ propagator: { inject, extract: (given) => given, fields: () => ['span'] } });
    expect(await bridge.call(queue)).toEqual([`send ${queue}`]);
  });

  test("an SDK without a context manager still links the worker's span to the call's", async () => {
    const { bridge, queue } = await pair(url, () => {});
    const spans = registerSdk({ contextManager: null });
    await bridge.call(queue);
    const [processed, sent] = spans();
    expect(processed.parentSpanContext?.spanId).toBe(sent.spanContext().spanId);
  });

  test("without an SDK, the client's traceparent is passed on untouched", async () => {
    const { get } = await viaGateway((_body, ctx) => [ctx.headers.traceparent]);
    expect(await get()).toEqual([traceparent]);
  });
});
