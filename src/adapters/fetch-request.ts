import { parse as parseQuery } from 'node:querystring';
import { isAnyArrayBuffer } from 'node:util/types';
import { isRecord } from '../base/options.js';
import type { BodySink, HttpRequest, Params, RequestHeaders } from '../http/request/request.js';
import { encodeBody } from '../wire/body.js';

interface BunServer {
  timeout(request: Request, seconds: number): void;
}

/** The longest idle timeout that Bun can have, in seconds. */
const BUN_MAX_IDLE = 255;

/** Wraps a Fetch API request. It also tracks the connection, which that API exposes only as an abort signal. */
export class FetchRequest implements HttpRequest {
  readonly method: string;
  readonly url: string;
  readonly headers: RequestHeaders;
  readonly query: object;
  readonly hasBody: boolean;
  readonly bodyWasRead: boolean;
  readonly locals: unknown;
  readonly route = undefined;
  parsedBody: unknown;
  /** Whether to read a clone of `raw`, so that the app's `request` function can still read the original's body. */
  keepsBody = false;
  answered = false;
  status = 200;
  /** Set while a streamed response is being sent. */
  onDisconnect: (() => void) | undefined;
  readonly #listeners: (() => void)[] = [];
  readonly #bun: BunServer | undefined;
  #closed = false;
  #paused = false;
  #wake: (() => void) | undefined;

  /** Bun, Deno and others pass a second argument of their own, so `context` can be anything. */
  static async from(raw: Request, context: unknown): Promise<FetchRequest> {
    if (typeof raw?.headers?.get !== 'function') {
      throw new TypeError('stashbridge/fetch: a handler must be given a Request; in Hono, that is c.req.raw');
    }
    const given = isRecord(context) ? context : {};
    // Bun's router puts the parameters on the request.
    const params = await (given.params ?? (raw as { params?: unknown }).params);
    return new FetchRequest(raw, isRecord(params) ? { ...params } : {}, given);
  }

  private constructor(
    readonly raw: Request,
    readonly params: Params,
    context: Record<string, unknown>,
  ) {
    const { body, locals, server = context } = context;
    if (process.versions.bun && typeof (server as BunServer)?.timeout === 'function') this.#bun = server as BunServer;
    const { pathname, search } = new URL(raw.url);
    this.method = raw.method;
    this.url = pathname + search;
    this.headers = Object.fromEntries(raw.headers);
    this.query = parseQuery(search.slice(1), '&', '=', { maxKeys: 0 });
    this.locals = locals;
    const mayHaveBody = this.method !== 'GET' && this.method !== 'HEAD' && this.headers['content-length'] !== '0';
    this.bodyWasRead = mayHaveBody && (raw.bodyUsed || raw.body?.locked === true);
    this.hasBody = this.bodyWasRead || (mayHaveBody && Boolean(raw.body));
    if (this.bodyWasRead) {
      this.parsedBody = isAnyArrayBuffer(body) || ArrayBuffer.isView(body) ? encodeBody(body).body : body;
    }
    if (raw.signal.aborted) this.#closed = true;
    else raw.signal.addEventListener('abort', this.close);
    if (!this.hasBody || this.bodyWasRead) this.#holdOpen();
  }

  get clientLeft(): boolean {
    return this.raw.signal.aborted;
  }

  /** Runs the `onClose` listeners. Called when the response is complete or the client has left. */
  readonly close = (): void => {
    this.#closed = true;
    this.raw.signal.removeEventListener('abort', this.close);
    for (const listener of this.#listeners.splice(0)) listener();
    this.resumeBody();
  };

  onClose(listener: () => void): void {
    if (this.#closed) listener();
    else this.#listeners.push(listener);
  }

  disconnect(): void {
    this.onDisconnect?.();
    this.close();
  }

  readBody(sink: BodySink): void {
    // The body's stream does not always end when the client disconnects.
    this.onClose(() => sink.abort());
    const { body } = this.keepsBody ? this.raw.clone() : this.raw;
    this.#pump(body as ReadableStream<Uint8Array>, sink).catch(() => sink.abort());
  }

  pauseBody(): void {
    this.#paused = true;
  }

  resumeBody(): void {
    this.#paused = false;
    this.#wake?.();
  }

  /**
   * Bun's idle timeout also closes a connection that is waiting for its response, so it is turned off from the end of
   * the request until the response is complete. Bun does not expose the earlier value, so the maximum is then set.
   */
  #holdOpen(): void {
    const server = this.#bun;
    if (!server) return;
    server.timeout(this.raw, 0);
    this.onClose(() => server.timeout(this.raw, BUN_MAX_IDLE));
  }

  /** Leaves the rest of a refused body unread: cancelling it could close the connection before the response is sent. */
  async #pump(body: ReadableStream<Uint8Array>, sink: BodySink): Promise<void> {
    const reader = body.getReader();
    while (!this.#closed) {
      const { done, value } = await reader.read();
      if (done) {
        this.#holdOpen();
        return sink.end();
      }
      sink.write(encodeBody(value).body);
      if (this.#paused) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
    }
    reader.releaseLock();
  }
}
