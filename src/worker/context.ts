import { INHERITED_SIGNAL } from '../base/abort.js';
import { unsharedCopy } from '../base/bytes.js';
import { isRecord } from '../base/options.js';
import { userHeaders } from '../wire/headers.js';
import { tryParseJson } from '../wire/json.js';
import { type Headers, type HttpInfo, type Limits, REQUEST, type Unchecked } from '../wire/message.js';
import { firstRoutingKey } from '../wire/routing-key.js';
import type { Job } from './job.js';

/** What a handler knows about its request. */
export interface Context {
  /** The correlation id. */
  readonly id: string;
  /** Aborts when the answer is no longer wanted. */
  readonly signal: AbortSignal;
  /** Milliseconds until the caller's deadline; `Infinity` if it sent none. */
  remaining(): number;
  readonly headers: Headers;
  /** The request's content type. For a multipart upload, it includes the boundary. */
  readonly contentType?: string | undefined;
  /** The request's bytes before they were decoded, for example to check a webhook's signature. */
  readonly rawBody: Buffer;
  /** True if the request has been delivered to a worker before, and so may have run already. */
  readonly redelivered: boolean;
  /** The HTTP request behind the call, if `rpc()` or the gateway made it. */
  readonly http: HttpInfo | undefined;
  /** The handler's target, as errors and metrics name it. */
  readonly target: string;
  /** The routing key with which the request was first sent. For a queue target, it is the queue's name. */
  readonly routingKey: string;
  /** A place for middleware to pass values to the handler. */
  readonly locals: Record<string, Unchecked>;
  /** Sends a value to the call's `onProgress` callback. Does nothing if the caller gave no such callback. */
  progress(value: unknown): void;
}

/**
 * Each field is computed on first use, because most handlers read few of them. Methods are getters, so that `ctx` can
 * be destructured.
 */
export class JobContext implements Context {
  readonly #job: Job;
  #headers: Headers | undefined;
  #http: HttpInfo | undefined;
  #rawBody: Buffer | undefined;
  #locals: Record<string, unknown> | undefined;
  readonly #limits: Limits;

  static jobOf(ctx: Context): Job {
    return (ctx as JobContext).#job;
  }

  constructor(job: Job, limits: Limits) {
    this.#job = job;
    this.#limits = limits;
  }

  get target(): string {
    return this.#job.registration?.route.label ?? this.#job.queue;
  }

  get routingKey(): string {
    return firstRoutingKey(this.#job.request) ?? this.#job.queue;
  }

  get locals(): Record<string, unknown> {
    this.#locals ??= {};
    return this.#locals;
  }

  get progress(): (value: unknown) => void {
    return (value) => this.#job.responder.sendProgress(this.#job, value, this.#limits);
  }

  get id(): string {
    return this.#job.request.correlationId ?? '';
  }

  get signal(): AbortSignal {
    this.#job.noteWatched();
    return this.#job.signal;
  }

  get [INHERITED_SIGNAL](): AbortSignal {
    return this.#job.signal;
  }

  get remaining(): () => number {
    return () => {
      const left = this.#job.remaining();
      if (left === 0) this.#job.noteWatched();
      return left;
    };
  }

  get headers(): Headers {
    this.#headers ??= userHeaders(this.#job.request.headers);
    return this.#headers;
  }

  get contentType(): string | undefined {
    return this.#job.request.contentType;
  }

  get rawBody(): Buffer {
    this.#rawBody ??= unsharedCopy(this.#job.request.body);
    return this.#rawBody;
  }

  get redelivered(): boolean {
    return this.#job.request.redelivered;
  }

  get http(): HttpInfo | undefined {
    this.#http ??= this.#readHttp();
    return this.#http;
  }

  #readHttp(): HttpInfo | undefined {
    const json = this.#job.request.headers?.[REQUEST.http];
    if (typeof json !== 'string') return undefined;
    const info = tryParseJson(json);
    // The allowed HTTP headers travel as ordinary AMQP headers, so that a worker in any language can read them.
    return isRecord(info) ? ({ ...info, headers: this.headers } as unknown as HttpInfo) : undefined;
  }
}
