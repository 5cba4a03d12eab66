import { captureContext, type InContext } from '../base/async-context.js';
import type { Emitter } from '../base/events.js';
import type { Link } from '../transport/link.js';
import { type Limits, type Message, REPLY } from '../wire/message.js';
import { encodeFailure, OUTCOME_UNKNOWN, statusOf } from '../wire/reply.js';
import { isShortString } from '../wire/target.js';
import { answer, type Handler, INTERNAL } from './answer.js';
import { Subscription } from './broker/subscription.js';
import type { Topology } from './broker/topology.js';
import type { Cancellations } from './control/cancellations.js';
import type { ClockSkew } from './control/clock-skew.js';
import type { ControlListener } from './control/listener.js';
import { type Desk, Job } from './job.js';
import { type DurableReplies, toStoredReply } from './replies/durable.js';
import { RunningJobs } from './running-jobs.js';
import type { RequestOutcome, WorkerEvents } from './types.js';

/** Wraps the running of a request. Must not throw or reject. */
export type Surround = (job: Job, run: () => Promise<Message | undefined>) => Promise<Message | undefined>;

/** How one queue is served. */
export interface QueuePlan {
  topology: Topology;
  handler: Handler;
  dialect: Desk['dialect'];
  concurrency: number;
  runRedelivered: boolean;
}

/** What the runners of one worker share. */
export interface Workplace {
  readonly link: Link;
  readonly limits: Limits;
  readonly inbox: ControlListener;
  readonly durableReplies: DurableReplies;
  readonly clocks: ClockSkew;
  readonly cancellations: Cancellations;
  readonly events: Emitter<WorkerEvents>;
  surround: Surround;
  /** The async context in which the worker was started. */
  inContext: InContext;
  /** A subscription came or went, or a runner fell idle. */
  changed(): void;
  /** Resolves once the worker can hear cancellations and ask for the time, or is known not to. */
  listening(): Promise<unknown>;
}

/** Runs one queue's requests, in order of delivery and no more at once than its concurrency. */
export class QueueConsumer implements Desk {
  readonly queue: string;
  readonly dialect: Desk['dialect'];
  readonly subscription: Subscription;
  readonly running = new RunningJobs();
  /** Normally empty, since the broker delivers no more than can run; not so after a new channel or a resume. */
  readonly waiting: Job[] = [];

  constructor(
    private readonly place: Workplace,
    private readonly plan: QueuePlan,
  ) {
    this.queue = plan.topology.queue;
    this.dialect = plan.dialect;
    this.subscription = new Subscription(place.link, plan.topology, plan.concurrency, {
      prepared: place.listening,
      receive: (request, acks) => {
        this.waiting.push(new Job(this, request, acks));
        this.advance();
      },
      changed: () => {
        // The broker has taken back whatever came on a channel that is now closed.
        this.waiting.splice(0, Infinity, ...this.waiting.filter((job) => job.acks.channel.open));
        for (const job of this.running.values()) job.wake();
        place.changed();
      },
    });
  }

  get idle(): boolean {
    return this.running.size === 0 && this.waiting.length === 0;
  }

  hearsCallers(): boolean {
    return this.place.inbox.open;
  }

  send(job: Job, reply: Message): void {
    if (job.request.replyTo) this.subscription.send(job, job.request.replyTo, this.#address(job, reply));
  }

  #address(job: Job, reply: Message): Message {
    const message = this.dialect ? this.#translate(this.dialect, reply) : reply;
    message.correlationId = job.request.correlationId;
    // @golevelup/nestjs-rabbitmq takes a reply only if this header comes back.
    const requestId = job.request.headers?.['X-Request-ID'];
    if (isShortString(requestId)) message.headers = { 'X-Request-ID': requestId, ...message.headers };
    if (job.accepts('gather')) message.headers = { ...message.headers, [REPLY.from]: this.queue };
    return message;
  }

  #translate(dialect: (reply: Message) => Message, reply: Message): Message {
    try {
      return dialect(reply);
    } catch (err) {
      this.place.link.logger.error(
        { queue: this.queue, err },
        `A reply on ${JSON.stringify(this.queue)} does not match its content type`,
      );
      return dialect(encodeFailure(INTERNAL));
    }
  }

  /** Aborts what is running and leaves it unacked, for another worker. */
  abandon(): void {
    this.waiting.length = 0;
    for (const job of this.running.values()) job.stop('closed');
  }

  advance(): void {
    while (this.running.size < this.plan.concurrency) {
      const job = this.waiting[0];
      if (!job || !this.place.clocks.time(job)) break;
      this.waiting.shift();
      if ((this.place.cancellations.has(job) || this.#isSpareCopy(job)) && job.wanted()) job.stop('cancelled');
      this.running.add(job);
      if (!job.wanted()) this.#conclude(job, undefined, 0);
      else if (job.request.redelivered && !this.plan.runRedelivered)
        this.#conclude(job, encodeFailure(OUTCOME_UNKNOWN), 0);
      // Each request gets a new copy of the worker's context, so that not even `enterWith` reaches another one.
      else this.place.inContext(captureContext)(() => this.#run(job));
    }
    if (this.idle) this.place.changed();
  }

  /** Whether the job is a stream that was sent again, although its first copy is running here. */
  #isSpareCopy(job: Job): boolean {
    if (!job.accepts('stream')) return false;
    return this.running.withId(job.request.correlationId).some((first) => first.acks.channel.open && !first.stopped);
  }

  #run(job: Job): void {
    const { link, limits, surround } = this.place;
    const startedAt = performance.now();
    const effective =
      link.maxMessageBytes < limits.maxBodyBytes ? { ...limits, maxBodyBytes: link.maxMessageBytes } : limits;
    void surround(job, () => answer(job, this.plan.handler, effective, link.logger)).then((reply) => {
      this.#conclude(job, reply, performance.now() - startedAt);
      this.advance();
    });
  }

  #conclude(job: Job, reply: Message | undefined, duration: number): void {
    const { replyTo } = job.request;
    const outcome = outcomeOf(job, reply);
    job.finish();
    if (replyTo && job.accepts('durable') && (reply || outcome === 'expired')) {
      void this.place.durableReplies.send(job, replyTo, this.#address(job, toStoredReply(job, reply))).then(() => {
        this.#release(job, outcome, duration);
        this.advance();
      });
      return;
    }
    if (reply) this.send(job, reply);
    this.#release(job, outcome, duration);
  }

  #release(job: Job, outcome: RequestOutcome, duration: number): void {
    this.running.remove(job);
    if (outcome !== 'closed') job.acks.finished(job.request.tag);
    this.place.events.emit('request', {
      queue: job.queue,
      correlationId: job.request.correlationId,
      outcome,
      duration,
    });
  }
}

function outcomeOf(job: Job, reply: Message | undefined): RequestOutcome {
  if (!reply) return job.stopped ?? 'ok';
  const status = statusOf(reply);
  if (status >= 500) return 'error';
  return status >= 400 ? 'rejected' : 'ok';
}
