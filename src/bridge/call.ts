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
  /** Returns true once the call has all that it waits for. Throws a Failure to fail it. */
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
  /** The policies for this kind of call, if not all of the bridge's apply to it. */
  readonly policies?: CallPolicies;
  /** Throws to refuse the call. */
  check?(call: Call): void;
  /** Changes the request just before each time that it is published. */
  stamp?(request: OutgoingRequest): void;
  /** The broker has confirmed the request. */
  confirmed?(call: Call): void;
  /** The channel was lost before the confirm came. The request may well have arrived, so by default the call waits on. */
  confirmLost?(call: Call): void;
  /** The broker has nacked the request. By default the policies send it again or end the call. */
  nacked?(call: Call): void;
  /** Ends a call whose request was sent and whose deadline has come. `problem` is what ails the connection, if anything. */
  expired?(call: Call, problem: string | undefined): void;
  /** Whether the worker is told to stop when the call ends. By default it is told after a failure that it did not report. */
  stopsWorker?(call: Call, error: BridgeError | undefined): boolean;
  /** Called exactly once. Must not throw. */
  end(error: BridgeError | undefined): void;
}

/**
 * - `nacked`: a queue refused the request.
 * - `unroutable`: no queue took the request.
 * - `unconfirmed`: the channel closed before the broker said whether it had the request.
 * - `lost`: the request or its reply is known to be gone.
 */
export type Setback = 'nacked' | 'unroutable' | 'unconfirmed' | 'lost';

export interface TimeoutCause {
  reason: TimeoutReason;
  /** For the error's message. */
  facts: string;
}

/** How many milliseconds before its deadline the policies hear that a call is near it. */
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
  /** Its place in the order in which the policies see calls begin. */
  serial = 0;
  route = INVALID_ROUTE;
  /** The caller's own object, so it is read only while the call starts. */
  options = NO_OPTIONS;
  /** The body as the caller gave it. It is kept only until the request reaches the outbox. */
  input: unknown;
  /** Gets the replies. It is the handler, or a wrapper around it. */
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
  /** The call ended with a Failure that is marked `local`. */
  failedLocally = false;
  /** The request was published with this bridge's own reply address, so its reply is lost if that address is. */
  usesReplyQueue = false;
  /** How many milliseconds after the call's start the broker confirmed that a queue has the request, once it has. */
  confirmedAfter: number | undefined;
  /** The deadline on `timerClock()`. The dispatcher clears it once it has called `nearDeadline`. */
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

  /** Ends the call: with a Failure if one is given, and as a success if not. Does nothing to a call that has ended. */
  settle(failure?: unknown): void {
    this.owner.settle(this, failure);
  }

  /** Sends the request, after a policy has delayed it or in order to send it again. */
  send(): void {
    this.owner.send(this);
  }

  /** The request or its reply is gone. The call fails with this reason, unless a policy sends it again. */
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

  /** Records a message from a worker. An interim one, a progress report, shows only that the worker has the request. */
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
    // An error's stack can keep its call alive, and must not keep the body too.
    this.input = undefined;
    this.request.body = EMPTY;
    return true;
  }

  /** Lets go of the body, which will not be published again. Returns how many bytes that has freed. */
  releaseBody(): number {
    if (!this.#holdsBody) return 0;
    this.#holdsBody = false;
    this.request.body = EMPTY;
    return this.size;
  }

  /** Takes back a body that was released, to publish it again. Returns how many more bytes are held. */
  restoreBody(body: Buffer): number {
    if (this.#holdsBody) return 0;
    this.#holdsBody = true;
    this.request.body = body;
    return this.size;
  }

  remaining(): number {
    return this.startedAt + this.timeout - performance.now();
  }

  /**
   * Sets the request's reply address, expiration and deadline for publishing now. Returns `undefined` if no time is
   * left.
   */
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

  /** Makes the error that the caller sees. Anything but a Failure comes from a bad argument, such as a wrong option. */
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
