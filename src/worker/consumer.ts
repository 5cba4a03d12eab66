import { captureContext, type InContext } from '../base/async-context.js';
import type { Link } from '../transport/link.js';
import type { Dialect } from '../wire/dialects/dialect.js';
import type { Limits, Message } from '../wire/message.js';
import { statusOf } from '../wire/reply.js';
import { answer, type Handler } from './answer.js';
import { Subscription } from './broker/subscription.js';
import type { Topology } from './broker/topology.js';
import type { Registration } from './control/registration.js';
import type { Gate } from './gate.js';
import { Job, type JobSource, type RequestOutcome, type Responder, type Verdict } from './job.js';
import { RunningJobs } from './running-jobs.js';

/** Runs around each request, as tracing does. Must not throw or reject. */
export type RunWrapper = (job: Job, run: () => Promise<Message | undefined>) => Promise<Message | undefined>;

/** The settings for consuming one queue. */
export interface QueuePlan {
  topology: Topology;
  handler: Handler;
  dialect: Dialect | undefined;
  concurrency: number;
  /** The queue's one handler or, in a dialect, one for each pattern added so far. */
  registrations: readonly Registration[];
  /** These come after the gates that the whole worker shares. */
  gates: Gate[];
}

/** The part of the worker that its consumers use. */
export interface ConsumerOwner {
  readonly link: Link;
  readonly limits: Limits;
  readonly gates: Gate[];
  readonly chooseResponder: (job: Job) => Responder;
  readonly wrapRun: RunWrapper;
  /** The async context in which the worker was started. */
  readonly inContext: InContext;
  /** Resolves when the worker is ready to start consuming. */
  prepared(): Promise<unknown>;
  /** A subscription came or went, or a consumer became idle. */
  changed(): void;
  ended(job: Job, outcome: RequestOutcome, duration: number): void;
}

/**
 * Runs one queue's requests in order of delivery, and no more at once than its concurrency. Each delivery becomes a
 * `Job`, which passes through `advance`, `#run`, `#finish` and `#ack`.
 */
export class QueueConsumer implements JobSource {
  readonly queue: string;
  readonly dialect: Dialect | undefined;
  readonly subscription: Subscription;
  readonly running = new RunningJobs();
  /**
   * Jobs that have not started. The prefetch normally keeps this empty, but it fills while a gate holds a job back, and
   * after a new channel or a resume.
   */
  #waiting: Job[] = [];
  /** Jobs that a gate has taken out of line. They count towards the concurrency. */
  readonly #held = new Set<Job>();
  readonly #gates: Gate[];

  constructor(
    private readonly owner: ConsumerOwner,
    readonly plan: QueuePlan,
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
        // The broker requeues the unacked deliveries of a closed channel, so they must not run here.
        this.#waiting = this.#waiting.filter((job) => job.acks.channel.open);
        // A job that is waiting to send more items has to check whether its channel is still open.
        for (const job of this.running.values()) job.wake();
        for (const job of [...this.#held, ...this.running.values()]) if (!job.acks.channel.open) job.hold?.lost();
        owner.changed();
      },
    });
  }

  get idle(): boolean {
    return this.running.size === 0 && this.#held.size === 0 && this.#waiting.length === 0;
  }

  /** Starts as many of the waiting jobs as there is room for. */
  advance(): void {
    while (this.running.size + this.#held.size < this.plan.concurrency) {
      const job = this.#waiting[0];
      if (!job || this.#gates.some((gate) => gate.isReady?.(job) === false)) break;
      this.#waiting.shift();
      const refusal = this.#checkGates(job);
      if (refusal || job.stopped || !this.#offerToHold(job)) this.#start(job, refusal);
    }
    if (this.idle) this.owner.changed();
  }

  publish(job: Job, replyTo: string, reply: Message): void {
    this.subscription.send(job, replyTo, reply);
  }

  /** Aborts what is running and leaves it unacked, so that another worker gets it. */
  abandon(): void {
    this.#waiting = [];
    this.#held.clear();
    for (const job of this.running.values()) job.stop('closed');
  }

  /** Returns the reply that a gate sends in place of running the handler, if any. A gate may stop the job instead. */
  #checkGates(job: Job): Message | undefined {
    if (!job.wanted()) return undefined;
    for (const gate of this.#gates) {
      const refusal = gate.screen?.(job, this.running);
      if (refusal || job.stopped) return refusal;
    }
    return undefined;
  }

  /** Returns whether a gate has taken the job. */
  #offerToHold(job: Job): boolean {
    for (const gate of this.#gates) job.hold ??= gate.hold?.(job);
    if (!job.hold) return false;
    this.#held.add(job);
    void job.hold.verdict.then((verdict) => this.#release(job, verdict));
    return true;
  }

  #release(job: Job, verdict: Verdict): void {
    if (!this.#held.delete(job)) return;
    if (!job.acks.channel.open) job.hold?.lost();
    else if (verdict === 'gone') for (const gate of this.#gates) gate.replaced?.(job);
    else this.#start(job, verdict === 'run' ? this.#checkGates(job) : verdict);
    this.advance();
  }

  #start(job: Job, refusal: Message | undefined): void {
    this.running.add(job);
    if (refusal || job.stopped) this.#finish(job, refusal, 0);
    // Each request gets a new copy of the worker's context, so that not even `enterWith` reaches another one.
    else this.owner.inContext(captureContext)(() => this.#run(job));
  }

  #run(job: Job): void {
    const { link, limits, wrapRun } = this.owner;
    const startedAt = performance.now();
    // In a dialect, the pattern router says whose request it is.
    if (!this.dialect) job.registration = this.plan.registrations[0];
    const effectiveLimits =
      link.maxMessageBytes < limits.maxBodyBytes ? { ...limits, maxBodyBytes: link.maxMessageBytes } : limits;
    void wrapRun(job, () => answer(job, this.plan.handler, effectiveLimits, link.logger)).then((reply) => {
      this.#finish(job, reply, performance.now() - startedAt);
      this.advance();
    });
  }

  /** Has the responder send the reply, and then acks the request. */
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
    if (job.registration) job.registration.finished++;
    if (outcome !== 'closed') job.acks.finished(job.request.tag);
    job.hold?.ended();
    this.owner.ended(job, outcome, duration);
  }
}

function outcomeOf(job: Job, reply: Message | undefined): RequestOutcome {
  if (!reply) return job.stopped ?? 'ok';
  const status = statusOf(reply);
  if (status >= 500) return 'error';
  return status >= 400 ? 'rejected' : 'ok';
}
