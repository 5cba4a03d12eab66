import { Stream } from '../bridge/replies/stream.js';
import { BridgeError } from '../wire/errors.js';
import type { Endpoint, Outgoing } from './endpoint.js';
import type { HttpRequest } from './request/request.js';
import { bytesAsBase64, problemOf, withTitle } from './response/problem.js';
import type { HttpResponse } from './response/response.js';

/** The headers wait for the first event, but at most this long. Until then a failure can have a status of its own. */
const HEADERS_AFTER = 1000;
const KEEP_ALIVE = Symbol('keep-alive');

class Progress {
  constructor(readonly value: unknown) {}
}

/** Completes `response` with server-sent events. Rejects with a failure that comes before the first of them. */
export async function answerWithEvents(
  endpoint: Endpoint,
  outgoing: Outgoing,
  request: HttpRequest,
  response: HttpResponse,
): Promise<HttpResponse> {
  // An app may send the stream's headers itself, before the route. Every failure is then an event.
  response.headersSent = request.answered;
  const events = new EventStream(endpoint, outgoing);
  request.onClose(() => events.stop('the client left'));
  if (!response.headersSent) await events.waitForFirst();
  response.body = events;
  // no-transform and the last header keep proxies and compression from holding events back.
  return response
    .setHeader('content-type', 'text/event-stream')
    .setHeader('cache-control', 'no-store, no-transform')
    .setHeader('x-accel-buffering', 'no');
}

/** A call's items, its progress and its end as the text of events, with keep-alive comments between them. */
class EventStream implements AsyncIterableIterator<string> {
  readonly #stream: Stream;
  readonly #items: AsyncGenerator<unknown, void>;
  readonly #keepAlive: number;
  #timer: NodeJS.Timeout;
  #first: string | undefined;
  /** False while the client is too slow to be given more, when a keep-alive would only add to its backlog. */
  #waiting = false;
  #stopped = false;

  constructor({ core, target, options }: Endpoint, outgoing: Outgoing) {
    const stream = new Stream(core);
    const onProgress = (value: unknown): void => stream.insert(new Progress(value));
    stream.headers = outgoing.headers;
    this.#stream = stream;
    this.#items = stream.items(target, outgoing.body, { ...outgoing.options, fallback: undefined, onProgress });
    this.#keepAlive = options.keepAlive ?? 15_000;
    this.#timer = setTimeout(() => this.#ping(), Math.min(this.#keepAlive, HEADERS_AFTER));
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async waitForFirst(): Promise<void> {
    this.#first = await this.#read();
  }

  async next(): Promise<IteratorResult<string>> {
    const first = this.#first;
    this.#first = undefined;
    if (first === undefined && this.#stopped) return { done: true, value: undefined };
    try {
      return { done: false, value: first ?? (await this.#read()) };
    } catch (error) {
      if (!(error instanceof BridgeError)) throw error;
      return { done: false, value: toEvent('error', withTitle(problemOf(error))) };
    }
  }

  async return(): Promise<IteratorResult<string>> {
    this.stop();
    return { done: true, value: undefined };
  }

  /** Aborts the call, unless it has ended. */
  stop(reason = 'the response has ended'): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    this.#stream.abort(reason);
  }

  async #read(): Promise<string> {
    this.#waiting = true;
    try {
      const { done, value } = await this.#items.next();
      if (done) {
        this.stop();
        return toEvent('end', null);
      }
      if (value === KEEP_ALIVE) return ': keep-alive\n\n';
      return value instanceof Progress ? toEvent('progress', value.value) : toEvent('', value);
    } catch (error) {
      this.stop();
      throw error;
    } finally {
      this.#waiting = false;
    }
  }

  #ping(): void {
    if (this.#waiting) this.#stream.insert(KEEP_ALIVE);
    this.#timer = setTimeout(() => this.#ping(), this.#keepAlive);
  }
}

/** Data is always JSON, which has no line breaks for a worker's text to forge an event with. */
const toEvent = (name: string, data: unknown): string =>
  `${name && `event: ${name}\n`}data: ${JSON.stringify(bytesAsBase64(data) ?? null)}\n\n`;
