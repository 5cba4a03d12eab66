import { captureContext, type InContext } from '../base/async-context.js';
import type { ListNode } from '../base/list.js';
import { toDelay } from '../base/time.js';
import type { Acks } from '../transport/acks.js';
import type { Delivery } from '../transport/transport.js';
import type { Dialect } from '../wire/dialects/dialect.js';
import { requestIdIn } from '../wire/headers.js';
import { type Limits, type Message, REQUEST } from '../wire/message.js';
import type { Registration } from './control/registration.js';

/** Why a job's answer is no longer wanted. */
export type StopReason = 'expired' | 'cancelled' | 'closed';

/** `rejected` is a 4xx reply and `error` a 5xx. A `StopReason` means that no reply was wanted any more. */
export type RequestOutcome = 'ok' | 'rejected' | 'error' | StopReason;

const STOP_MESSAGES: Record<StopReason, string> = {
  expired: "The caller's deadline has passed",
  cancelled: 'The caller gave up',
  closed: 'The worker is closing',
};

/**
 * Whether a request was dead-lettered because its per-message TTL ran out. A message without a reply address does not
 * count as expired, because delay queues work by dead-lettering expired messages.
 */
function expiredEarlier({ replyTo, headers }: Message): boolean {
  const deaths = headers?.['x-death'];
  if (!replyTo || !Array.isArray(deaths)) return false;
  return deaths.some((death) => death?.reason === 'expired' && death['original-expiration'] !== undefined);
}

/** The part of the queue's consumer that a job uses. */
export interface JobSource {
  readonly queue: string;
  /** The other library's message format that this queue uses, if any. */
  readonly dialect: Dialect | undefined;
  readonly subscription: { send(job: Job, replyTo: string, reply: Message): void };
  /** Whether the queue is known to have a dead-letter exchange. */
  readonly deadLetters: boolean;
  /** Resolves to the queue's arguments, as far as the broker reveals them. */
  queueArguments(): Promise<Record<string, unknown>>;
  /** Parks a failed one-way message, or holds it unacked until it can be parked. Resolves once it may be acked. */
  readonly unparked: { parkOrHold(job: Job, reason: string): Promise<void> };
  /** Frees the concurrency slot of a job that stays unacked, and also its prefetch slot if `makeRoom` is set. */
  setAside(job: Job, makeRoom: boolean): void;
}

/** Sends one kind of reply that a caller can ask for, such as a single reply or a stream. */
export interface Responder {
  /** If true, a `ReplyError` is sent even if the handler threw it after the deadline. */
  readonly keepsLateRefusals?: boolean;
  sendProgress(job: Job, value: unknown, limits: Limits): void;
  /**
   * Sends a handler's items one by one, and resolves to the last reply, or to `undefined` if the job was stopped.
   * Without this method the items are joined into one reply.
   */
  sendItems?(job: Job, items: AsyncIterable<unknown>, limits: Limits): Promise<Message | undefined>;
  /** Called when the job stops or its channel changes, so that a responder waiting to send can check the job again. */
  wake?(job: Job): void;
  /** Receives the error that the handler threw, when the reply does not reveal that error. */
  noteHiddenError?(job: Job, error: unknown): void;
  /** If present, gets the handler's result, which is then not encoded. Resolves to the reply to pass to `finish`. */
  dropResult?(job: Job, result: unknown, limits: Limits): Promise<Message | undefined>;
  /** Sends the last reply, if any. If a promise is returned, the request is acked only once the promise resolves. */
  finish(job: Job, reply: Message | undefined): Promise<unknown> | undefined;
}

/** One delivery of one request. */
export class Job {
  /** When the caller stops waiting, on the `performance.now()` clock. */
  deadline: number;
  /** The time that the request had left when it was published. */
  readonly ttl: number;
  readonly arrivedAt = performance.now();
  readonly responder: Responder;
  stopped: StopReason | undefined;
  stoppedAt = Infinity;
  /** When the handler was called, on the `performance.now()` clock. */
  startedAt: number | undefined;
  finished = false;
  /** Set once the job has ended and its ack, if it gets an ack, has been handed to `acks`. */
  outcome: RequestOutcome | undefined;
  /** The handler has read `ctx.signal`, or has been told that no time is left, so it may have stopped early. */
  #handlerMaySeeAbort = false;
  /** The handler has given its whole result, and only middleware is still running. */
  hasResult = false;
  /** The job's entry in the list that `RunningJobs` keeps. */
  node: ListNode<Job> | undefined;
  /** The job's last reply, as it was published on the request's channel. */
  reply: Message | undefined;
  /** The handler that the request was routed to. Unset until the request has been routed. */
  registration: Registration | undefined;
  /** Resolves when the work given to `keepSlotUntil` has ended, and is then unset. */
  work: Promise<void> | undefined;
  #controller: AbortController | undefined;
  /** Runs abort listeners in the async context that first read `signal`, whichever code causes the abort. */
  #inContext: InContext | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    readonly source: JobSource,
    readonly request: Delivery,
    /** Sends the acks of the channel that the request came on. */
    readonly acks: Acks,
    chooseResponder: (job: Job) => Responder,
  ) {
    this.ttl = request.expiration === undefined ? Infinity : Number(request.expiration);
    this.deadline = this.ttl === Infinity && expiredEarlier(request) ? 0 : this.arrivedAt + this.ttl;
    this.responder = chooseResponder(this);
  }

  get queue(): string {
    return this.source.queue;
  }

  get logFields(): object {
    const requestId = requestIdIn(this.request.headers);
    return { queue: this.queue, correlationId: this.request.correlationId, ...(requestId && { requestId }) };
  }

  /** Whether the caller asked for this kind of reply. */
  accepts(kind: string): boolean {
    const accept = this.request.headers?.[REQUEST.accept];
    return typeof accept === 'string' && accept.includes(kind);
  }

  /** Whether the caller is still waiting for the reply. Stops the job if its deadline has passed. */
  wanted(): boolean {
    if (this.remaining() === 0) this.stop('expired');
    return this.stopped === undefined;
  }

  /** Records that the handler can notice an abort, and so may return early. */
  noteWatched(): void {
    if (!this.hasResult) this.#handlerMaySeeAbort = true;
  }

  /** Whether the handler may have stopped early, so that its result may be partial or its error caused by the abort. */
  cutShort(): boolean {
    return this.stopped === 'closed' || (this.#handlerMaySeeAbort && !this.wanted());
  }

  remaining(): number {
    return Math.max(0, this.deadline - performance.now());
  }

  /** The signal and its timer are made on first use, because they cost more than the rest of a request. */
  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      this.#inContext = captureContext();
      if (this.stopped) this.#abort(this.stopped);
      else if (!this.isOver) this.#watchDeadline();
    }
    return this.#controller.signal;
  }

  stop(reason: StopReason): void {
    if (this.stopped || this.isOver) return;
    this.stopped = reason;
    this.stoppedAt = performance.now();
    clearTimeout(this.#timer);
    this.#abort(reason);
    this.responder.wake?.(this);
  }

  finish(): void {
    // Stop the job if its deadline has passed, so that a signal that is first read after this point is already aborted.
    this.wanted();
    this.finished = true;
    if (this.isOver) clearTimeout(this.#timer);
  }

  /** Keeps the request unacked, and its signal able to abort, until work that may outlast the reply has `ended`. */
  keepSlotUntil(ended: Promise<unknown>): void {
    const work = Promise.allSettled([this.work, ended]).then(() => {
      if (this.work === work) this.work = undefined;
      if (this.isOver) clearTimeout(this.#timer);
    });
    this.work = work;
  }

  get isOver(): boolean {
    return this.finished && !this.work;
  }

  #abort(reason: StopReason): void {
    const name = reason === 'expired' ? 'TimeoutError' : 'AbortError';
    this.#inContext?.(() => this.#controller?.abort(new DOMException(STOP_MESSAGES[reason], name)));
  }

  #watchDeadline(): void {
    const left = this.remaining();
    if (left === 0) this.stop('expired');
    else if (left < Infinity) this.#timer = setTimeout(() => this.#watchDeadline(), toDelay(Math.ceil(left)));
  }
}
