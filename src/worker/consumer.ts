import { captureContext, type InContext } from '../base/async-context.js';
import type { Link } from '../transport/link.js';
import type { Dialect } from '../wire/dialects/dialect.js';
import type { Limits, Message } from '../wire/message.js';
import { statusOf } from '../wire/reply.js';
import { answer, type Handler } from './answer.js';
import { Subscription } from './broker/subscription.js';
import type { Topology } from './broker/topology.js';
import type { Gate } from './gate.js';
import { Job, type JobSource, type RequestOutcome, type Responder } from './job.js';
import { RunningJobs } from './running-jobs.js';

/** Runs around each request, as tracing does. Must not throw or reject. */
export type RunWrapper = (job: Job, run: () => Promise<Message | undefined>) => Promise<Message | undefined>;

/** How one queue is served. */
export interface QueuePlan {
  topology: Topology;
  handler: Handler;
  dialect: Dialect | undefined;
  concurrency: number;
  /** These come after the gates that the whole worker shares. */
  gates: Gate[];
}

/** The worker, as its consumers see it. */
export interface ConsumerOwner {
  readonly link: Link;
  readonly limits: Limits;
  readonly gates: Gate[];
  readonly chooseResponder: (job: Job) => Responder;
  readonly wrapRun: RunWrapper;
  /** The async context in which the worker was started. */
  readonly inContext: InContext;
  /** Resolves when requests may start to come. */
  prepared(): Promise<unknown>;
  /** A subscription came or went, or a consumer became idle. */
  changed(): void;
  ended(job: Job, outcome: RequestOutcome, duration: number): void;
}

/** Runs one queue's requests in order of delivery, and no more at once than its concurrency. */
export class QueueConsumer implements JobSource {
  readonly queue: string;
  readonly dialect: Dialect | undefined;
  readonly subscription: Subscription;
  readonly running = new RunningJobs();
  /** Normally empty, since the broker delivers no more than can run. It fills after a new channel or a resume. */
  #waiting: Job[] = [];
  readonly #gates: Gate[];

  constructor(
    private readonly owner: ConsumerOwner,
    private readonly plan: QueuePlan,
  ) {
    this.queue = plan.topology.queue;
    this.dialect = plan.dialect;
    this.#gates = [...owner.gates, ...plan.gates];
    this.subscription = new Subscription(owner.link, plan.topology, plan.concurrency, {
      prepared: () => owner.prepared(),
      receive: (request, acks) => {
        this.#waiting.push(new Job(this, request, acks, owner.chooseResponder));
        this.advance();
      },
      changed: () => {
        // The broker has taken back whatever came on a channel that is now closed.
        this.#waiting = this.#waiting.filter((job) => job.acks.channel.open);
        for (const job of this.running.values()) job.wake();
        owner.changed();
      },
    });
  }

  get idle(): boolean {
    return this.running.size === 0 && this.#waiting.length === 0;
  }

  /** Starts as many of the waiting jobs as there is room for. */
  advance(): void {
    while (this.running.size < this.plan.concurrency) {
      const job = this.#waiting[0];
      if (!job || this.#gates.some((gate) => gate.isReady?.(job) === false)) break;
      this.#waiting.shift();
      const refusal = this.#screen(job);
      this.running.add(job);
      if (refusal || job.stopped) this.#finish(job, refusal, 0);
      // Each request gets a new copy of the worker's context, so that not even `enterWith` reaches another one.
      else this.owner.inContext(captureContext)(() => this.#run(job));
    }
    if (this.idle) this.owner.changed();
  }

  publish(job: Job, replyTo: string, reply: Message): void {
    this.subscription.send(job, replyTo, reply);
  }

  /** Aborts what is running and leaves it unacked, so that another worker gets it. */
  abandon(): void {
    this.#waiting = [];
    for (const job of this.running.values()) job.stop('closed');
  }

  #screen(job: Job): Message | undefined {
    if (!job.wanted()) return undefined;
    for (const gate of this.#gates) {
      const refusal = gate.screen?.(job, this.running);
      if (refusal || job.stopped) return refusal;
    }
    return undefined;
  }

  #run(job: Job): void {
    const { link, limits, wrapRun } = this.owner;
    const startedAt = performance.now();
    const effective =
      link.maxMessageBytes < limits.maxBodyBytes ? { ...limits, maxBodyBytes: link.maxMessageBytes } : limits;
    void wrapRun(job, () => answer(job, this.plan.handler, effective, link.logger)).then((reply) => {
      this.#finish(job, reply, performance.now() - startedAt);
      this.advance();
    });
  }

  #finish(job: Job, reply: Message | undefined, duration: number): void {
    const outcome = outcomeOf(job, reply);
    job.finish();
    const sending = job.responder.finish(job, reply);
    if (!sending) this.#ack(job, outcome, duration);
    void sending?.then(() => {
      this.#ack(job, outcome, duration);
      this.advance();
    });
  }

  #ack(job: Job, outcome: RequestOutcome, duration: number): void {
    this.running.remove(job);
    if (outcome !== 'closed') job.acks.finished(job.request.tag);
    this.owner.ended(job, outcome, duration);
  }
}

function outcomeOf(job: Job, reply: Message | undefined): RequestOutcome {
  if (!reply) return job.stopped ?? 'ok';
  const status = statusOf(reply);
  if (status >= 500) return 'error';
  return status >= 400 ? 'rejected' : 'ok';
}
