import {
  type Attributes,
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from '@opentelemetry/api';
import type { Call } from '../bridge/call.js';
import type { Dispatcher } from '../bridge/dispatcher.js';
import { statusOf } from '../wire/reply.js';
import type { WorkerCore } from '../worker/core.js';

/** Returns `undefined` while no OpenTelemetry SDK is registered, so that not even a no-op span is made. */
function activeTracer(): Tracer | undefined {
  const provider = trace.getTracerProvider() as { getDelegateTracer?(name: string): Tracer | undefined };
  return provider.getDelegateTracer ? provider.getDelegateTracer('stashbridge') : trace.getTracer('stashbridge');
}

function messaging(operation: string, destination: string, id: string | undefined, size: number): Attributes {
  return {
    'messaging.system': 'rabbitmq',
    'messaging.operation.name': operation,
    'messaging.operation.type': operation,
    'messaging.destination.name': destination,
    'messaging.message.conversation_id': id,
    'messaging.message.body.size': size,
  };
}

function end(span: Span, errorType: string | undefined): void {
  if (errorType) span.setAttribute('error.type', errorType).setStatus({ code: SpanStatusCode.ERROR });
  span.end();
}

/** Writes the headers that make `span` the parent of the worker's span. */
function inject(span: Span, headers: unknown): void {
  const sending = trace.setSpan(context.active(), span);
  context.with(sending, () => {
    // Prefer the active context, because Sentry injects only from that, and it is Sentry's own copy of `sending`. Fall
    // back to `sending` for an SDK without a context manager, where `context.with` activates nothing.
    propagation.inject(trace.getActiveSpan() === span ? context.active() : sending, headers);
  });
}

/** One producer span per call, from its start to its end. */
export function traceCalls(dispatcher: Dispatcher): void {
  const spans = new Map<Call, Span>();

  function begin({ route, id, size }: Call): Span | undefined {
    const tracer = activeTracer();
    if (!tracer) return undefined;
    const destination = [route.exchange, route.routingKey].filter(Boolean).join(':');
    return tracer.startSpan(`send ${route.exchange || destination}`, {
      kind: SpanKind.PRODUCER,
      attributes: {
        ...messaging('send', destination, id, size),
        'messaging.rabbitmq.destination.routing_key': route.routingKey || undefined,
      },
    });
  }

  dispatcher
    .on('start', (call) => {
      const span = begin(call);
      if (!span) return;
      spans.set(call, span);
      inject(span, call.request.headers);
    })
    .on('end', ({ call, error }) => {
      // A refused call had no 'start' event, so its span begins here.
      const span = call.admitted ? spans.size > 0 && spans.get(call) : begin(call);
      if (!span) return;
      spans.delete(call);
      end(span, error?.code);
    });
}

/** One consumer span per request, active while its handler runs. */
export function traceRequests(worker: WorkerCore): void {
  const inner = worker.wrapRun;
  worker.wrapRun = (job, run) => {
    const tracer = activeTracer();
    if (!tracer) return inner(job, run);
    const { queue, request } = job;
    const carrier = Object.entries(request.headers ?? {}).filter(([, value]) => typeof value === 'string');
    const parent = propagation.extract(ROOT_CONTEXT, Object.fromEntries(carrier));
    const attributes = {
      ...messaging('process', queue, request.correlationId, request.body.length),
      'messaging.rabbitmq.message.delivery_tag': request.tag,
    };
    return tracer.startActiveSpan(`process ${queue}`, { kind: SpanKind.CONSUMER, attributes }, parent, async (span) => {
      const reply = await inner(job, run);
      const status = reply ? statusOf(reply) : 0;
      end(span, status >= 500 ? String(status) : undefined);
      return reply;
    });
  };
}

/** What a server span needs to know of a request and its response. */
export interface TracedRequest {
  readonly method: string;
  readonly headers: Record<string, unknown>;
  /** The pattern that the request has matched. */
  readonly route: string | undefined;
  readonly url: string;
  /** Whether the response has begun. */
  readonly answered: boolean;
  readonly status: number;
  /** Calls `listener` once, when the response is complete or the client has left. */
  onClose(listener: () => void): void;
}

/** Runs `serve` in a server span that continues the client's trace, unless HTTP instrumentation has a span active. */
export function traceHttp<Request extends TracedRequest, Result>(
  request: Request,
  serve: (request: Request) => Result,
): Result {
  const tracer = activeTracer();
  if (!tracer || trace.getActiveSpan()) return serve(request);
  const { method, headers, route, url } = request;
  // Extract only the trace headers. `baggage` is not on the header allow-list, and must not reach workers by tracing.
  const { traceparent, tracestate } = headers;
  const parent = propagation.extract(ROOT_CONTEXT, { traceparent, tracestate });
  const attributes = { 'http.request.method': method, 'http.route': route, 'url.path': url.split('?', 1)[0] };
  const name = [method, route].filter(Boolean).join(' ');
  return tracer.startActiveSpan(name, { kind: SpanKind.SERVER, attributes }, parent, (span) => {
    request.onClose(() => {
      const { answered, status } = request;
      if (answered) span.setAttribute('http.response.status_code', status);
      end(span, status >= 500 ? String(status) : undefined);
    });
    return serve(request);
  });
}
