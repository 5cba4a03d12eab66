import { captureContext, type InContext } from '../base/async-context.js';
import type { ListNode } from '../base/list.js';
import { MAX_DELAY, within } from '../base/time.js';
import type { Acks } from '../transport/acks.js';
import type { Delivery } from '../transport/transport.js';
import { type Message, REQUEST } from '../wire/message.js';

/** Why a job's answer is no longer wanted. */
export type StopReason = 'expired' | 'cancelled' | 'closed';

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

/** What a job needs of the runner that has it. */
export interface Desk {
  readonly queue: string;
  /** Puts a reply into another library's envelope. */
  readonly dialect: ((reply: Message) => Message) | undefined;
  send(job: Job, reply: Message): void;
  hearsCallers(): boolean;
}

/** One delivery of one request. */
export class Job {
  /** On the monotonic clock. */
  deadline: number;
  /** The time that the request had left when it was published. */
  readonly ttl: number;
  readonly arrivedAt = performance.now();
  stopped: StopReason | undefined;
  finished = false;
  /** The handler has taken its signal, or has been told that no time is left, so it may have stopped early. */
  #watched = false;
  /** The handler has given its whole result, and only middleware is still running. */
  hasResult = false;
  /** The label of the handler's target. */
  target: string;
  /** How many items of a stream the caller has made room for. */
  credit = 0;
  /** Among those that are running. */
  slot: ListNode<Job> | undefined;
  #controller: AbortController | undefined;
  /** Abort listeners run in the async context that first took the signal, whoever causes the abort. */
  #inContext: InContext | undefined;
  #timer: NodeJS.Timeout | undefined;

  #onNews: (() => void) | undefined;

  constructor(
    private readonly desk: Desk,
    readonly request: Delivery,
    /** Belongs to the channel that the request came on. */
    readonly acks: Acks,
  ) {
    this.target = desk.queue;
    this.ttl = request.expiration === undefined ? Infinity : Number(request.expiration);
    this.deadline = this.ttl === Infinity && expiredEarlier(request) ? 0 : this.arrivedAt + this.ttl;
  }

  get queue(): string {
    return this.desk.queue;
  }

  get dialect(): Desk['dialect'] {
    return this.desk.dialect;
  }

  /** Whether the caller asked for this kind of reply. */
  accepts(kind: 'progress' | 'stream' | 'gather' | 'durable'): boolean {
    const accept = this.request.headers?.[REQUEST.accept];
    return typeof accept === 'string' && accept.includes(kind);
  }

  hearsCaller(): boolean {
    return this.desk.hearsCallers();
  }

  send(reply: Message): void {
    this.desk.send(this, reply);
  }

  /** Whether anyone still waits for the answer. */
  wanted(): boolean {
    if (this.remaining() === 0) this.stop('expired');
    return this.stopped === undefined;
  }

  noteWatched(): void {
    if (!this.hasResult) this.#watched = true;
  }

  /** Whether what the handler gave may be only a part of its answer, or a complaint about the abort itself. */
  cutShort(): boolean {
    return this.stopped === 'closed' || (this.#watched && !this.wanted());
  }

  /** Resolves on more credit, a stop or the loss of a channel, and by the deadline at the latest. */
  async news(): Promise<void> {
    await within(
      Math.ceil(this.remaining()),
      new Promise<void>((resolve) => {
        this.#onNews = resolve;
      }),
    );
  }

  wake(): void {
    this.#onNews?.();
  }

  addCredit(upTo: number): void {
    this.credit = Math.max(this.credit, upTo);
    this.#onNews?.();
  }

  remaining(): number {
    return Math.max(0, this.deadline - performance.now());
  }

  /** Made on first use, with its timer: a signal costs more than the rest of a request. */
  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      this.#inContext = captureContext();
      if (this.stopped) this.#abort(this.stopped);
      else if (!this.finished) this.#watchDeadline();
    }
    return this.#controller.signal;
  }

  stop(reason: StopReason): void {
    if (this.stopped || this.finished) return;
    this.stopped = reason;
    clearTimeout(this.#timer);
    this.#abort(reason);
    this.#onNews?.();
  }

  finish(): void {
    this.finished = true;
    clearTimeout(this.#timer);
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
