import { AsyncResource } from 'node:async_hooks';
import { v4 as uuid } from 'uuid';
import { messageOf } from '../base/log.js';
import { checkOptions } from '../base/options.js';
import { checkBodySize, EMPTY, encodeBody } from '../wire/body.js';
import { BridgeError, type Delivered, Failure } from '../wire/errors.js';
import { checkHeaderSize, encodeHeaders } from '../wire/headers.js';
import { type Headers, type Message, REQUEST } from '../wire/message.js';
import { type Route, toRoute } from '../wire/route.js';
import { type CallOptions, callRules, isParent, type Settings } from './options.js';
import type { TargetState } from './policies/breakers.js';

/** A call that outlives its bridge: the reply goes to a queue of someone else's, and the bridge never cancels it. */
export interface Durable {
  readonly id: string;
  readonly replyTo: string;
  confirmed(): void;
}

/** What a call does with its replies. */
export interface Receiver {
  /** Our own headers for the request. */
  readonly headers?: Headers;
  /** Without it, one reply. */
  readonly wants?: 'stream' | 'gather' | 'durable';
  readonly durable?: Durable;
  /** Throws to refuse the call. */
  check?(call: Call): void;
  /** Adds to the headers just before the request is sent. */
  stamp?(headers: Headers): void;
  /** Returns true once the call has all that it waits for. Throws a Failure to fail it. */
  receive(reply: Message, call: Call): boolean;
  /** Called exactly once. Must not throw. */
  end(error: BridgeError | undefined): void;
}

const NO_OPTIONS: CallOptions = {};
const INVALID_ROUTE: Route = { exchange: '', routingKey: '', label: '(invalid)', key: '' };

/** Everything that is known about one call. */
export class Call {
  readonly id: string;
  readonly durable: Durable | undefined;
  readonly startedAt = performance.now();
  route = INVALID_ROUTE;
  options = NO_OPTIONS;
  onProgress: CallOptions['onProgress'];
  timeout = 0;
  readonly request: Message & { headers: Headers } = {
    body: EMPTY,
    contentType: undefined,
    correlationId: undefined,
    replyTo: undefined,
    expiration: undefined,
    priority: undefined,
    persistent: undefined,
    headers: {},
  };
  /** The body's length, which outlives the body. */
  size = 0;
  #copies = 0;
  /** Whether the body counts towards `maxUnsentBytes`. */
  held = false;
  resends = 0;
  #inFlight = false;
  #reachedWorker = false;
  #hasAnswer = false;
  ended = false;
  /** Set once the call is admitted. */
  target: TargetState | undefined;
  /** The breaker's era when the call was admitted. */
  era = 0;
  stopListening: (() => void) | undefined;

  /** What gets the replies: the owner, or the dialect or contract that stands before it. */
  receiver: Receiver;

  constructor(private readonly owner: Receiver) {
    this.receiver = owner;
    this.durable = owner.durable;
    this.id = this.request.correlationId = owner.durable?.id ?? uuid();
  }

  get wants(): Receiver['wants'] {
    return this.owner.wants;
  }

  get delivered(): Delivered {
    if (this.#reachedWorker) return 'yes';
    return this.#copies > 0 ? 'maybe' : 'no';
  }

  /** How many copies of the request may have reached a queue. */
  get copies(): number {
    return this.#copies;
  }

  /** Whether the request has been published, and is not waiting to be published again. */
  get inFlight(): boolean {
    return this.#inFlight;
  }

  get hasAnswer(): boolean {
    return this.#hasAnswer;
  }

  /** A copy of the request has been written to the broker. */
  published(): void {
    this.#copies++;
    this.#inFlight = true;
  }

  /** A copy that was published is now known to have reached no queue. */
  returned(): void {
    this.#copies--;
  }

  /** The request is waiting to be published again. */
  queuedAgain(): void {
    this.#inFlight = false;
  }

  /** A worker has sent a message about the call. An interim one shows that it has the request, but answers nothing. */
  replied(interim = false): void {
    this.#reachedWorker = true;
    if (!interim) this.#hasAnswer = true;
  }

  remaining(): number {
    return this.startedAt + this.timeout - performance.now();
  }

  /** Builds the request, and throws for whatever the broker would refuse. */
  prepare(target: unknown, body: unknown, given: CallOptions | undefined, settings: Settings): void {
    const { request } = this;
    this.route = toRoute(target);
    this.owner.check?.(this);
    if (given != null) {
      const options = isParent(given) ? { ctx: given } : given;
      checkOptions('call', options, callRules);
      this.options = options;
    }
    const { timeout, headers, priority, persistent, contentType, onProgress, ctx } = this.options;
    // Reports arrive on the connection, outside the caller's async context.
    if (onProgress) this.onProgress = AsyncResource.bind(onProgress, 'stashbridge', this.options);
    const { dialect, pattern } = this.route;
    const content =
      dialect && pattern !== undefined
        ? dialect.wrapRequest(pattern, body, this.id, settings.maxBodyBytes)
        : encodeBody(body, contentType ?? undefined);
    checkBodySize(content.body.length, settings.maxBodyBytes);
    const inherited = ctx?.remaining() ?? Infinity;
    this.timeout = Math.min(timeout ?? (inherited < Infinity ? inherited : settings.timeout), inherited);
    this.size = content.body.length;
    request.body = content.body;
    request.contentType = content.contentType;
    request.priority = priority ?? undefined;
    request.persistent = persistent ?? undefined;
    if (headers || this.owner.headers) {
      request.headers = Object.assign(encodeHeaders(headers), this.owner.headers);
      checkHeaderSize(request.headers, settings.maxHeaderBytes);
    }
    if (onProgress || this.wants)
      request.headers[REQUEST.accept] = [this.wants, onProgress && 'progress'].filter(Boolean).join();
  }

  /** The request as it must go out now; `undefined` if its time is up. */
  stamp(replyTo: string): Message | undefined {
    const left = Math.ceil(this.remaining());
    if (left <= 0) return undefined;
    const { request } = this;
    request.replyTo = this.durable?.replyTo ?? replyTo;
    request.expiration = String(left);
    request.headers[REQUEST.deadline] = Date.now() + left;
    this.owner.stamp?.(request.headers);
    return request;
  }

  /** Anything but a Failure comes from a bad argument: a wrong option, or a getter that threw. */
  toError(thrown: unknown): BridgeError {
    const { code, message, details } =
      thrown instanceof Failure ? thrown : new Failure('INVALID_REQUEST', messageOf(thrown), { cause: thrown });
    const target = this.route.label;
    return new BridgeError(code, `Call to ${JSON.stringify(target)} failed: ${message}`, {
      target,
      correlationId: this.id,
      delivered: this.delivered,
      ...details,
    });
  }
}
