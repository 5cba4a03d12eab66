import { captureContext, type InContext } from '../base/async-context.js';
import { inMicrotask } from '../base/turns.js';
import type { Link } from '../transport/link.js';
import type { Delivery } from '../transport/transport.js';
import type { Dialect } from '../wire/dialects/dialect.js';
import type { Limits, Message } from '../wire/message.js';
import { encodeFailure, INTERNAL, statusOf } from '../wire/reply.js';
import { answer, type Handler } from './answer.js';
import type { Parking } from './broker/parking.js';
import { argumentsOf } from './broker/queue-arguments.js';
import { Subscription } from './broker/subscription.js';
import type { Topology } from './broker/topology.js';
import { Unparked } from './broker/unparked.js';
import type { Registration } from './control/registration.js';
import type { Gate } from './gate.js';
import { Job, type JobSource, type RequestOutcome, type Responder } from './job.js';
import { Overdue } from './overdue.js';
import { RunningJobs } from './running-jobs.js';

/** Wraps the run of each request, for example in a tracing span. A wrapper must not throw. */
export type RunWrapper = (job: Job, run: () => Promise<Message | undefined>) => Promise<Message | undefined>;

/**
 * What the consumer does with a redelivered request: `run` it, send the given message as its reply, or `leave` it. A
 * request that is left has been acked or requeued, or will come back through `putBack`.
 */
export type Admission = 'run' | 'leave' | Message;

/** The settings for consuming one queue. */
export interface QueuePlan {
  topology: Topology;
  handler: Handler;
  dialect: Dialect | undefined;
  concurrency: number;
  maxDeliveries: number;
  /** The queue's one handler or, in a dialect, one for each pattern added so far. */
  registrations: readonly Registration[];
  /** This queue's own gates, which are checked after the gates that the whole worker shares. */
  gates: Gate[];
}

/** The part of the worker that its consumers use. */
export interface ConsumerOwner {
  readonly link: Link;
  readonly limits: Limits;
  readonly parking: Parking;
  readonly majority: { delivered(): void };
  readonly gates: Gate[];
  readonly chooseResponder: (job: Job) => Responder;
  readonly wrapRun: RunWrapper;
  /** The async context in which the worker was started. */
  readonly inContext: InContext;
  /** Resolves when the worker is ready to start consuming. */
  prepared(): Promise<unknown>;
  /** Called when a subscription goes up or down, or a consumer becomes idle. */
  changed(): void;
  /** `admit` returns `undefined` if the job may run now, as most first deliveries may. Its promise never rejects. */
  readonly recovery: { admit(job: Job): Promise<Admission> | undefined };
  /** Called when the job's handler has finished but its request may stay unacked for a long time. */
  setAside(job: Job): void;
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
  readonly deadLetters: boolean;
  readonly unparked: Unparked;
  readonly running = new RunningJobs();
  readonly overdue: Overdue;
  /**
   * Jobs that have not started. The prefetch normally keeps this list empty, but the list fills while a gate holds a
   * job back, and after a new channel or a resume.
   */
  #waiting: Job[] = [];
  /** Jobs that are waiting for the result of `recovery.admit`. They count towards the concurrency. */
  readonly #held = new Set<Job>();
  /** Jobs that `recovery.admit` has allowed to run. They start before the jobs in `#waiting`. */
  #admitted: Job[] = [];
  readonly #gates: Gate[];

  constructor(
    private readonly owner: ConsumerOwner,
    readonly plan: QueuePlan,
  ) {
    this.queue = plan.topology.queue;
    this.dialect = plan.dialect;
    this.deadLetters = plan.topology.declare && typeof plan.topology.arguments['x-dead-letter-exchange'] === 'string';
    this.unparked = new Unparked(owner.link, owner.parking);
    this.overdue = new Overdue(this.running, owner.link.logger);
    this.#gates = [...owner.gates, ...plan.gates];
    this.subscription = new Subscription(owner.link, plan.topology, plan.concurrency, {
      prepared: () => owner.prepared(),
      receive: (request, acks) => {
        owner.majority.delivered();
        this.#waiting.push(new Job(this, request, acks, owner.chooseResponder));
        this.advance();
      },
      waiting: () => this.#waiting.length,
      withdraw: (requests) => this.#withdraw(requests),
    });
    this.subscription.on('change', () => {
      // The broker requeues the unacked deliveries of a closed channel, so they must not run here.
      this.#keepOnly((job) => job.acks.channel.open);
      // A job that is waiting to send more items has to check whether its channel is still open.
      for (const job of this.running.values()) job.responder.wake?.(job);
      owner.changed();
    });
  }

  get idle(): boolean {
    return this.running.size + this.#held.size + this.#admitted.length + this.#waiting.length === 0;
  }

  queueArguments(): Promise<Record<string, unknown>> {
    return argumentsOf(this.owner.link, this.plan.topology);
  }

  /** Starts waiting jobs until the concurrency is used up or a gate is not ready. */
  advance(): void {
    while (this.running.size + this.#held.size < this.plan.concurrency) {
      const line = this.#admitted.length > 0 ? this.#admitted : this.#waiting;
      const job = line[0];
      if (!job || this.#gates.some((gate) => gate.isReady?.(job) === false)) break;
      line.shift();
      const admission = line === this.#waiting && job.wanted() ? this.owner.recovery.admit(job) : undefined;
      if (admission) void this.#hold(job, admission);
      else this.#start(job, this.#checkGates(job));
    }
    if (this.idle) this.owner.changed();
  }

  /** Puts jobs whose admission was `leave` at the front of the waiting list, to go through `recovery.admit` again. */
  putBack(jobs: Job[]): void {
    this.#waiting = [...jobs, ...this.#waiting];
    this.advance();
  }

  setAside(job: Job, makeRoom: boolean): void {
    this.running.remove(job);
    this.owner.setAside(job);
    if (makeRoom) this.subscription.setAside(job);
    // A job can be set aside while `advance` is starting it.
    inMicrotask(() => this.advance());
  }

  /** Aborts the running jobs and leaves their requests unacked, so the broker redelivers them to another worker. */
  abandon(): void {
    this.#keepOnly(() => false);
    this.overdue.close();
    for (const job of this.running.values()) job.stop('closed');
  }

  /** Removes a pack's requests unless one has started. They are adjacent in `#waiting` and start in order. */
  #withdraw(requests: Delivery[]): boolean {
    const index = this.#waiting.findIndex(({ request }) => request === requests[0]);
    if (index === -1) return false;
    this.#waiting.splice(index, requests.length);
    this.advance();
    return true;
  }

  #keepOnly(keep: (job: Job) => boolean): void {
    this.#waiting = this.#waiting.filter(keep);
    this.#admitted = this.#admitted.filter(keep);
    for (const job of this.#held) if (!keep(job)) this.#held.delete(job);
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

  async #hold(job: Job, admitting: Promise<Admission>): Promise<void> {
    this.#held.add(job);
    const admission = await admitting;
    if (!this.#held.delete(job)) return;
    if (admission === 'run') this.#admitted.push(job);
    else if (admission !== 'leave') this.#start(job, admission);
    this.advance();
  }

  #start(job: Job, refusal: Message | undefined): void {
    this.running.add(job);
    if (refusal || job.stopped) this.#finish(job, refusal, 0);
    // Each request gets a new copy of the worker's async context, so not even `enterWith` leaks into another request.
    else this.owner.inContext(captureContext)(() => this.#run(job));
  }

  #run(job: Job): void {
    const { link, limits, wrapRun } = this.owner;
    const startedAt = performance.now();
    job.startedAt = startedAt;
    this.overdue.watch();
    // On a queue with a dialect, `PatternRouter` sets the registration once it has read the request's pattern.
    if (!this.dialect) job.registration = this.plan.registrations[0];
    const effectiveLimits =
      link.maxMessageBytes < limits.maxBodyBytes ? { ...limits, maxBodyBytes: link.maxMessageBytes } : limits;
    const finish = (reply: Message | undefined): void => {
      this.#finish(job, reply, performance.now() - startedAt);
      this.advance();
    };
    const answering = wrapRun(job, () => answer(job, this.plan.handler, effectiveLimits, link.logger));
    void answering.then(finish, (error) => finish(this.#failureFor(job, error)));
  }

  /** Has the responder send the reply, and then acks the request. If sending throws, the request fails with a 500. */
  #finish(job: Job, reply: Message | undefined, duration: number, isSecondTry = false): void {
    // If even the 500 cannot be sent, the request stays unacked, and the broker requeues it when the channel closes.
    let outcome: RequestOutcome = 'closed';
    let sending: Promise<unknown> | undefined;
    try {
      const intended = outcomeOf(job, reply);
      job.finish();
      for (const gate of this.plan.gates) gate.finishing?.(job, reply);
      sending = job.responder.finish(job, reply);
      outcome = intended;
    } catch (error) {
      const failure = this.#failureFor(job, error);
      if (!isSecondTry) return void this.#finish(job, failure, duration, true);
    }
    const ending = job.work ? Promise.all([sending, job.work]) : sending;
    if (!ending) this.#ack(job, outcome, duration);
    void ending?.then(() => {
      this.#ack(job, outcome, duration);
      this.advance();
    });
  }

  #failureFor(job: Job, err: unknown): Message {
    job.responder.noteHiddenError?.(job, err);
    const message = `A request on ${JSON.stringify(this.queue)} could not be finished`;
    this.owner.link.logger.error({ ...job.logFields, err }, message);
    return encodeFailure(INTERNAL);
  }

  #ack(job: Job, outcome: RequestOutcome, duration: number): void {
    this.running.remove(job);
    job.outcome = outcome;
    if (job.registration) job.registration.finished++;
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
