import { DEFAULT_GRACE } from '../base/time.js';
import { END, Stream, slowReader } from '../bridge/replies/stream.js';
import { BridgeError, Failure } from '../wire/errors.js';
import type { Endpoint } from './endpoint.js';
import type { Sources } from './input/sources.js';
import type { Outgoing } from './outgoing.js';
import { MAX_UNREAD_BYTES, type Reader, ReaderBudget } from './reader-budget.js';
import type { HttpRequest } from './request/request.js';
import { bytesAsBase64, problemOf, withTitle } from './response/problem.js';
import type { HttpResponse } from './response/response.js';

/** How many ms the headers wait for the first event. Until they are sent, a failure can set the HTTP status. */
const HEADERS_AFTER = 1000;
/** Bun closes a connection that has been idle for 10 s, which it measures in steps of 4 s. */
const DEFAULT_KEEP_ALIVE = process.versions.bun ? 5000 : 15_000;
/** A smaller flow-control window than `bridge.stream()`'s: there can be many clients, and their sockets buffer too. */
const WINDOW_BYTES = 1024 * 1024;
/** An event this long is converted to a Buffer at once, or the socket would hold both the string and its bytes. */
const LONG_EVENT = 16 * 1024;

type Chunk = string | Buffer;

/** Text already in event-stream format (progress or a keep-alive), unlike a worker's item, which needs formatting. */
class Ready {
  constructor(readonly chunk: Chunk) {}
}

const KEEP_ALIVE = new Ready(': keep-alive\n\n');

/** Completes `response` with server-sent events. Rejects if the call fails while the headers are still held back. */
export async function answerWithEvents(
  endpoint: Endpoint,
  outgoing: Outgoing,
  request: HttpRequest,
  response: HttpResponse,
): Promise<HttpResponse> {
  // The app may have sent the stream's headers before this route ran. Every failure is then sent as an `error` event.
  response.headersSent = request.answered;
  const events = new EventStream(endpoint, outgoing, request);
  outgoing.body = undefined;
  request.onClose(() => events.stop('the client left'));
  request.onShutdown?.((isGraceSet) => events.endSoon(isGraceSet));
  if (!response.headersSent) await events.waitForFirst();
  response.body = events;
  // `no-transform` and `x-accel-buffering` keep proxies and compression middleware from buffering the events.
  return response
    .setHeader('content-type', 'text/event-stream')
    .setHeader('cache-control', 'no-store, no-transform')
    .setHeader('x-accel-buffering', 'no');
}

/** Yields a call's items, progress and end as server-sent events, with keep-alive comments between them. */
class EventStream implements AsyncIterableIterator<Chunk>, Reader {
  readAt = performance.now();
  readonly #stream: Stream;
  readonly #budget: ReaderBudget;
  readonly #keepAlive: number;
  readonly #sources: Sources | undefined;
  #timer: NodeJS.Timeout;
  #shutdownTimer: NodeJS.Timeout | undefined;
  #first: Chunk | undefined;
  /** The length of the latest event, which may stay in the socket's buffer until the adapter asks for another. */
  #sending = 0;
  /** Whether the adapter is waiting for an event. Under backpressure it is not, and keep-alives are skipped. */
  #waiting = false;
  #hasItems = false;
  #stopped = false;

  constructor(
    private readonly endpoint: Endpoint,
    outgoing: Outgoing,
    private readonly request: HttpRequest,
  ) {
    const { core, target, options } = endpoint;
    const stream = new Stream(core, WINDOW_BYTES);
    const onProgress = (value: unknown): void => {
      const event = toEvent('progress', value);
      stream.insert(new Ready(event), event.length);
    };
    stream.headers = outgoing.headers;
    stream.onGrowth = () => this.#count();
    this.#stream = stream;
    this.#sources = outgoing.sources;
    this.#budget = ReaderBudget.of(core);
    this.#keepAlive = options.keepAlive ?? DEFAULT_KEEP_ALIVE;
    this.#timer = setTimeout(() => this.#ping(), Math.min(this.#keepAlive, HEADERS_AFTER));
    stream.start(target, outgoing.body, { ...outgoing.options, fallback: undefined, onProgress });
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async waitForFirst(): Promise<void> {
    this.#first = await this.#read();
  }

  async next(): Promise<IteratorResult<Chunk>> {
    const first = this.#first;
    this.#first = undefined;
    if (first === undefined && this.#stopped) return { done: true, value: undefined };
    try {
      return { done: false, value: first ?? (await this.#read()) };
    } catch (error) {
      if (!(error instanceof BridgeError)) throw error;
      this.endpoint.replyHeaders.logBrokenContract(error);
      this.endpoint.hooks.failedLate?.(error, this.request);
      return { done: false, value: toEvent('error', withTitle(problemOf(this.#sources?.reword(error) ?? error))) };
    }
  }

  async return(): Promise<IteratorResult<Chunk>> {
    this.stop();
    return { done: true, value: undefined };
  }

  /**
   * Ends the stream after `DEFAULT_GRACE`, since a stream may run for hours and shutdown cannot wait for that. A call
   * that has sent no items may be an ordinary call reporting progress, so it gets all of `shutdown.grace`, if set.
   */
  endSoon(isGraceSet: boolean): void {
    if (this.#stopped) return;
    this.#shutdownTimer = setTimeout(() => {
      if (isGraceSet && !this.#hasItems) this.endSoon(isGraceSet);
      else this.#stream.fail(new Failure('CLOSED', 'the server is shutting down'));
    }, DEFAULT_GRACE);
  }

  /** Aborts the call, unless it has ended. */
  stop(reason = 'the response has ended'): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
    clearTimeout(this.#shutdownTimer);
    this.#budget.release(this);
    this.#stream.abort(reason);
  }

  disconnect(): void {
    const total = `the unread replies and events of all clients passed ${MAX_UNREAD_BYTES} bytes`;
    this.#stream.fail(slowReader(`${total}, and this client was furthest behind`));
    this.stop();
    this.request.disconnect();
  }

  async #read(): Promise<Chunk> {
    const stream = this.#stream;
    this.#waiting = true;
    try {
      if (!stream.ready) {
        this.#sending = 0;
        this.#count();
        await stream.whenReady();
      }
      const value = stream.take();
      if (value === END) {
        this.stop();
        return toEvent('end', null);
      }
      this.#hasItems ||= !(value instanceof Ready);
      const event = value instanceof Ready ? value.chunk : toEvent('', value);
      this.readAt = performance.now();
      this.#sending = event.length;
      this.#count();
      return event;
    } catch (error) {
      this.stop();
      throw error;
    } finally {
      this.#waiting = false;
    }
  }

  #count(): void {
    if (!this.#stopped) this.#budget.hold(this, this.#stream.unreadBytes + this.#sending);
  }

  #ping(): void {
    if (this.#waiting) this.#stream.insert(KEEP_ALIVE, 0);
    this.#timer = setTimeout(() => this.#ping(), this.#keepAlive);
  }
}

/** The data is always JSON, which escapes line breaks, so a worker's text cannot forge an event. */
function toEvent(name: string, data: unknown): Chunk {
  const text = `${name && `event: ${name}\n`}data: ${JSON.stringify(bytesAsBase64(data) ?? null)}\n\n`;
  return text.length < LONG_EVENT ? text : Buffer.from(text);
}
