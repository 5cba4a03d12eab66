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

/** The headers wait for the first event, but at most this long. Until then a failure can have a status of its own. */
const HEADERS_AFTER = 1000;
/** Bun closes a connection that has been idle for 10 s, which it measures in steps of 4 s. */
const DEFAULT_KEEP_ALIVE = process.versions.bun ? 5000 : 15_000;
/** Less than for `bridge.stream()`, since there can be many clients, and their sockets buffer too. */
const WINDOW_BYTES = 1024 * 1024;
/** A socket would hold a string both in the heap and as bytes, so an event of this length is made bytes at once. */
const LONG_EVENT = 16 * 1024;

type Chunk = string | Buffer;

/** Text that is ready to be sent, as opposed to an item. */
class Ready {
  constructor(readonly chunk: Chunk) {}
}

const KEEP_ALIVE = new Ready(': keep-alive\n\n');

/** Completes `response` with server-sent events. Rejects with a failure that comes before the first of them. */
export async function answerWithEvents(
  endpoint: Endpoint,
  outgoing: Outgoing,
  request: HttpRequest,
  response: HttpResponse,
): Promise<HttpResponse> {
  // An app may send the stream's headers itself, before the route. Every failure is then an event.
  response.headersSent = request.answered;
  const events = new EventStream(endpoint, outgoing, request);
  outgoing.body = undefined;
  request.onClose(() => events.stop('the client left'));
  request.onShutdown?.((isGraceSet) => events.endSoon(isGraceSet));
  if (!response.headersSent) await events.waitForFirst();
  response.body = events;
  // no-transform and the last header keep proxies and compression from holding events back.
  return response
    .setHeader('content-type', 'text/event-stream')
    .setHeader('cache-control', 'no-store, no-transform')
    .setHeader('x-accel-buffering', 'no');
}

/** A call's items, its progress and its end as the text of events, with keep-alive comments between them. */
class EventStream implements AsyncIterableIterator<Chunk>, Reader {
  readAt = performance.now();
  readonly #stream: Stream;
  readonly #budget: ReaderBudget;
  readonly #keepAlive: number;
  readonly #sources: Sources | undefined;
  #timer: NodeJS.Timeout;
  #shutdownTimer: NodeJS.Timeout | undefined;
  #first: Chunk | undefined;
  /** The length of the latest event, which the socket may hold until the adapter asks for the next. */
  #sending = 0;
  /** False while the client is too slow to be given more, when a keep-alive would only add to its backlog. */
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
   * A stream may run for hours, so a server that shuts down does not wait for its end. A call without items so far may
   * be an ordinary one that reports progress, so it gets the whole of a grace that the operator has set.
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

/** Data is always JSON, which has no line breaks for a worker's text to forge an event with. */
function toEvent(name: string, data: unknown): Chunk {
  const text = `${name && `event: ${name}\n`}data: ${JSON.stringify(bytesAsBase64(data) ?? null)}\n\n`;
  return text.length < LONG_EVENT ? text : Buffer.from(text);
}
