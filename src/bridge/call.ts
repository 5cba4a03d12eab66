import { nextId } from '../base/ids.js';
import { messageOf } from '../base/log.js';
import { EMPTY } from '../wire/body.js';
import { BridgeError, type Delivered, Failure, type TimeoutReason } from '../wire/errors.js';
import { type Headers, type Message, REQUEST } from '../wire/message.js';
import { isInterim } from '../wire/reply.js';
import type { Route } from '../wire/route.js';
import type { CallOptions, Settings } from './options.js';

export type OutgoingRequest = Message & { headers: Headers };

export interface ReplyReceiver {
  /** Returns true if this reply completes the call. Throws a Failure to fail the call. */
  receive(reply: Message, call: Call): boolean;
}

/** Implements one kind of call, such as one reply, a stream or a gather. Most kinds need only `receive` and `end`. */
export interface ReplyHandler extends ReplyReceiver {
  /** The correlation id, if it had to be chosen before the call began. */
  readonly id?: string;
  /** Headers that stashbridge itself adds to the request. Unlike the caller's, they may have reserved names. */
  readonly headers?: Headers;
  /** The kind of reply to ask the worker for. Without it, the worker sends one reply. */
  readonly accept?: string;
  /** Replaces the bridge's policies, for a kind of call that needs only some of them. */
  readonly policies?: CallPolicies;
  /** Throws to refuse the call. */
  check?(call: Call): void;
  /** Adjusts the request just before every publish, including resends. */
  stamp?(request: OutgoingRequest): void;
  /** The request's publisher confirm has arrived. */
  confirmed?(call: Call): void;
  /** The channel closed before the publisher confirm. The request may have arrived, so by default the call waits. */
  confirmLost?(call: Call): void;
  /** The broker has nacked the request. By default the policies send it again or end the call. */
  nacked?(call: Call): void;
  /** Ends a published call at its deadline. `problem` says what is wrong with the connection, if anything. */
  expired?(call: Call, problem: string | undefined): void;
  /** Whether to send the worker a cancellation when the call ends. Default: after any error but the worker's own. */
  stopsWorker?(call: Call, error: BridgeError | undefined): boolean;
  /** Called exactly once. Must not throw. */
  end(error: BridgeError | undefined): void;
}

/**
 * - `nacked`: a queue refused the request.
 * - `unroutable`: the broker returned the request, because it reached no queue.
 * - `unconfirmed`: the channel closed before the request's publisher confirm arrived.
 * - `lost`: the request or its reply is known to be gone.
 */
export type Setback = 'nacked' | 'unroutable' | 'unconfirmed' | 'lost';

export interface TimeoutCause {
  reason: TimeoutReason;
  /** What was observed, as text for the error's message. */
  facts: string;
}

/** How many milliseconds before a call's deadline `Policy.nearDeadline` is called. */
export const leadOf = (timeout: number): number => Math.floor(Math.min(timeout / 5, 500));

/** The policies that apply to a call, taken together. `Policy` explains each step. */
export interface CallPolicies {
  admit(call: Call): void;
  delay(call: Call): boolean;
  recover(call: Call, setback: Setback): boolean;
  firstReply(call: Call, reply: Message): void;
  nearDeadline(call: Call): void;
  explainTimeout(call: Call): TimeoutCause | undefined;
  end(call: Call, error: BridgeError | undefined): void;
}

/** The part of the dispatcher that a call uses. */
export interface CallOwner {
  readonly settings: Settings;
  readonly policies: CallPolicies;
  send(call: Call): void;
  settle(call: Call, failure?: unknown): void;
}

const NO_OPTIONS: CallOptions = {};
const INVALID_ROUTE: Route = { exchange: '', routingKey: '', label: '(invalid)', key: '' };

/** Holds all the state of one call. Only its own methods change its delivery state. */
export class Call {
  readonly id: string;
  readonly settings: Settings;
  readonly policies: CallPolicies;
  readonly startedAt = performance.now();
  /** The call's sequence number within its bridge. A later call has a higher number. */
  serial = 0;
  route = INVALID_ROUTE;
  /** The caller may change this object later, so read it only while the call starts. */
  options = NO_OPTIONS;
  /** The body as the caller gave it. It is kept only until the request reaches the outbox. */
  input: unknown;
  /** Receives the call's replies. This is `handler` itself, or a `ReceiverWrapper`'s result around `handler`. */
  receiver: ReplyReceiver;
  timeout = 0;
  /** These three are copied from the options, which a caller may change while the call is pending. */
  idempotent = false;
  requireWorker = false;
  subject = '';
  readonly request: OutgoingRequest = {
    body: EMPTY,
    contentType: undefined,
    correlationId: undefined,
    replyTo: undefined,
    expiration: undefined,
    priority: undefined,
    persistent: undefined,
    headers: {},
  };
  /** The body's length in bytes. It is still known after the body has been released. */
  size = 0;
  /** How many policies have been asked whether to delay the request. `Policies.delay` resumes from here. */
  delaysPassed = 0;
  /** Whether the call failed for a reason on the calling side (a `local` Failure), so the target is not to blame. */
  failedLocally = false;
  /** Whether `replyTo` was this bridge's reply queue or direct reply-to. Losing that address then loses the reply. */
  usesReplyQueue = false;
  /** Milliseconds from the call's start to its first publisher confirm. It is `undefined` until that confirm. */
  confirmedAfter: number | undefined;
  /** The deadline, by `timerClock()`. The dispatcher clears this field when it calls `nearDeadline`. */
  dueAt: number | undefined;
  #admitted = false;
  #holdsBody = false;
  #copies = 0;
  #inFlight = false;
  #reachedWorker = false;
  #hasAnswer = false;
  #ended = false;

  constructor(
    private readonly owner: CallOwner,
    readonly handler: ReplyHandler,
  ) {
    this.settings = owner.settings;
    this.policies = handler.policies ?? owner.policies;
    this.receiver = handler;
    this.id = this.request.correlationId = handler.id ?? nextId();
  }

  /** Ends the call, as a success unless `failure` is given. Does nothing if the call has already ended. */
  settle(failure?: unknown): void {
    this.owner.settle(this, failure);
  }

  /** Sends the request, after a policy has delayed it or in order to send it again. */
  send(): void {
    this.owner.send(this);
  }

  /** Reports that the request or its reply is lost. The call fails with `reason`, unless a policy resends it. */
  lose(reason: string): void {
    if (!this.policies.recover(this, 'lost')) this.settle(new Failure('UNAVAILABLE', reason));
  }

  get admitted(): boolean {
    return this.#admitted;
  }

  get ended(): boolean {
    return this.#ended;
  }

  /** Whether a worker got the request: `'maybe'` once it is published, and `'yes'` once a worker has replied. */
  get delivered(): Delivered {
    if (this.#reachedWorker) return 'yes';
    return this.#copies > 0 ? 'maybe' : 'no';
  }

  /** How many copies of the request may have reached a queue. Each resend publishes another copy. */
  get copies(): number {
    return this.#copies;
  }

  /** Whether the request has been published, and is not waiting to be published again. */
  get inFlight(): boolean {
    return this.#inFlight;
  }

  /** Whether a reply other than a progress report has come. */
  get hasAnswer(): boolean {
    return this.#hasAnswer;
  }

  /** Records that every policy has accepted the call. */
  admit(): void {
    this.#admitted = this.#holdsBody = true;
  }

  /** Records that a copy of the request has been written to the broker. */
  published(): void {
    this.#copies++;
    this.#inFlight = true;
  }

  /** Records that a published copy of the request reached no queue. */
  returned(): void {
    this.#copies--;
  }

  /** Records that the request is waiting to be published again. */
  queuedAgain(): void {
    this.#inFlight = false;
  }

  /** Records a message from a worker. A progress report shows that the worker has the request, but is no answer. */
  replied(reply: Message): void {
    if (!isInterim(reply)) this.#hasAnswer = true;
    if (this.#reachedWorker) return;
    this.#reachedWorker = true;
    if (!this.#ended) this.policies.firstReply(this, reply);
  }

  /** Returns false if the call had ended already. */
  markEnded(): boolean {
    if (this.#ended) return false;
    this.#ended = true;
    // An error's stack trace can keep this call in memory, so drop the references to the body.
    this.input = undefined;
    this.request.body = EMPTY;
    return true;
  }

  /** Drops the body once the request need not be published again. Returns the number of bytes freed. */
  releaseBody(): number {
    if (!this.#holdsBody) return 0;
    this.#holdsBody = false;
    this.request.body = EMPTY;
    return this.size;
  }

  /** Undoes `releaseBody`, so that the request can be resent. Returns the number of bytes added. */
  restoreBody(body: Buffer): number {
    if (this.#holdsBody) return 0;
    this.#holdsBody = true;
    this.request.body = body;
    return this.size;
  }

  remaining(): number {
    return this.startedAt + this.timeout - performance.now();
  }

  /** Sets `replyTo`, `expiration` and the deadline header before a publish. Returns `undefined` past the deadline. */
  stamp(replyTo: string): Message | undefined {
    const left = Math.ceil(this.remaining());
    if (left <= 0) return undefined;
    const { request } = this;
    request.replyTo = replyTo;
    request.expiration = String(left);
    request.headers[REQUEST.deadline] = Date.now() + left;
    this.handler.stamp?.(request);
    this.usesReplyQueue = request.replyTo === replyTo;
    return request;
  }

  /** Makes the caller's error. A thrown value that is not a Failure means a bad argument, such as a wrong option. */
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
