import { captureContext, type InContext } from '../base/async-context.js';
import type { ListNode } from '../base/list.js';
import { MAX_DELAY } from '../base/time.js';
import type { Acks } from '../transport/acks.js';
import type { Delivery } from '../transport/transport.js';
import type { Dialect } from '../wire/dialects/dialect.js';
import { requestIdIn } from '../wire/headers.js';
import { type Limits, type Message, REQUEST } from '../wire/message.js';
import type { Registration } from './control/registration.js';

/** Why a job's answer is no longer wanted. */
export type StopReason = 'expired' | 'cancelled' | 'closed';

/** `rejected` is a 4xx reply and `error` a 5xx. The rest got no reply, since none was wanted any more. */
export type RequestOutcome = 'ok' | 'rejected' | 'error' | StopReason;

const STOP_MESSAGES: Record<StopReason, string> = {
  expired: "The caller's deadline has passed",
  cancelled: 'The caller gave up',
  closed: 'The worker is closing',
};

/**
 * Whether a request was dead-lettered because its own expiration passed. A message without a reply address is left
 * alone, since that is how a delay queue works.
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
  /** Takes a failed message that has nobody to answer, and resolves once it may be acked. */
  readonly unparked: { parkOrHold(job: Job, reason: string): Promise<void> };
  /** Takes a job that stays unacked out of the concurrency, and out of the prefetch if `makeRoom` is set. */
  setAside(job: Job, makeRoom: boolean): void;
}

/** Sends one kind of reply that a caller can ask for, such as a single reply or a stream. */
export interface Responder {
  /** A `ReplyError` is sent even if it was thrown after the deadline. */
  readonly keepsLateRefusals?: boolean;
  sendProgress(job: Job, value: unknown, limits: Limits): void;
  /**
   * Sends a handler's items one by one, and resolves to the last reply, or to `undefined` if the job was stopped.
   * Without this method the items are joined into one reply.
   */
  sendItems?(job: Job, items: AsyncIterable<unknown>, limits: Limits): Promise<Message | undefined>;
  /** The job was stopped or a channel was lost, so a responder that is waiting to send has to look again. */
  wake?(job: Job): void;
  /** Is told what the handler threw, if the reply hides it. */
  noteHiddenError?(job: Job, error: unknown): void;
  /** Takes the handler's result in place of its encoding, and resolves to what `finish` gets. */
  dropResult?(job: Job, result: unknown, limits: Limits): Promise<Message | undefined>;
  /** Sends the last reply, if there is one. If it returns a promise, the request is acked only once that resolves. */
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
  /** When its handler was called. */
  startedAt: number | undefined;
  finished = false;
  /** Set when its ack, if it gets one, has been handed to `acks`. */
  outcome: RequestOutcome | undefined;
  /** The handler has read `ctx.signal`, or has been told that no time is left, so it may have stopped early. */
  #handlerMaySeeAbort = false;
  /** The handler has given its whole result, and only middleware is still running. */
  hasResult = false;
  /** Its entry in the list of running jobs. */
  node: ListNode<Job> | undefined;
  /** Its last reply, as it was published on the request's channel. */
  reply: Message | undefined;
  /** The handler that was given the request, once one has been. */
  registration: Registration | undefined;
  /** Resolves when the work given to `keepSlotUntil` has ended, and is then unset. */
  work: Promise<void> | undefined;
  #controller: AbortController | undefined;
  /** Abort listeners run in the async context that first took the signal, whoever causes the abort. */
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

  /** What a log line about this request carries. */
  get logFields(): object {
    const requestId = requestIdIn(this.request.headers);
    return { queue: this.queue, correlationId: this.request.correlationId, ...(requestId && { requestId }) };
  }

  /** Whether the caller asked for this kind of reply. */
  accepts(kind: string): boolean {
    const accept = this.request.headers?.[REQUEST.accept];
    return typeof accept === 'string' && accept.includes(kind);
  }

  /** Whether the caller still waits for the answer. Stops the job if its deadline has passed. */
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
    // A signal that is first read after a late result must show that the deadline had passed.
    this.wanted();
    this.finished = true;
    if (this.isOver) clearTimeout(this.#timer);
  }

  /** For work that may outlast the reply. Until the work ends, the request stays unacked and its signal can abort. */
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
    else if (left < Infinity)
      this.#timer = setTimeout(() => this.#watchDeadline(), Math.min(Math.ceil(left), MAX_DELAY));
  }
}
