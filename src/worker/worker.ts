import { captureContext } from '../base/async-context.js';
import { shared } from '../base/copies.js';
import { Emitter } from '../base/events.js';
import { toLogger } from '../base/log.js';
import { checkOptions, delay } from '../base/options.js';
import { DEFAULT_GRACE, within, withinGrace } from '../base/time.js';
import type { ConnectionOptions } from '../transport/settings.js';
import { BrokerError, isQueueDown } from '../transport/transport.js';
import { BridgeError } from '../wire/errors.js';
import type { Handler } from './answer.js';
import type { QueueConsumer, QueuePlan } from './consumer.js';
import { WorkerCore } from './core.js';
import { type ContractWrapper, Handlers } from './handlers.js';
import type { BatchHandler, BatchOptions } from './middleware/batch.js';
import type { Middleware } from './middleware/pipeline.js';
import type { HandlerOptions } from './options.js';
import type { Answerer, WorkerEvents, WorkerHealth } from './types.js';

/** Limits the wait for a consumer cancel. A dead or blocked connection never confirms it, but delivers nothing. */
const STOP_TIMEOUT = 1000;
/** How many milliseconds of the grace period the last replies and acks may take to reach the broker. */
const FLUSH_TIMEOUT = 3000;

const cores = shared('worker cores', new WeakMap<object, WorkerCore>());

/** The public methods of the answering side. Each queue is served by a `QueueConsumer`. */
export class Worker extends Emitter<WorkerEvents> implements Answerer {
  readonly #core: WorkerCore;
  readonly #handlers: Handlers;
  #linkStarted = false;
  #paused = false;
  #closing = false;
  #closed: Promise<void> | undefined;

  /** Gives telemetry and the Nest adapter access to a worker's internals. */
  static coreOf(worker: Worker): WorkerCore {
    return cores.get(worker) as WorkerCore;
  }

  constructor(options: ConnectionOptions, wrap: ContractWrapper) {
    super(toLogger(options.logger));
    this.#core = new WorkerCore(options, this.logger).on('request', (event) => this.emit('request', event));
    this.#core.on('parked', (event) => this.emit('parked', event));
    this.#core.link.forwardTo(this);
    cores.set(this, this.#core);
    this.#handlers = new Handlers(this.logger, wrap);
  }

  handle(target: unknown, handler: Handler, options: HandlerOptions = {}): this {
    return this.#serve(this.#handlers.add(target, handler, options));
  }

  handleBatch(target: unknown, handler: BatchHandler, options: BatchOptions = {}): this {
    return this.#serve(this.#handlers.addBatch(target, handler, options));
  }

  use(middleware: Middleware): this {
    this.#handlers.use(middleware);
    return this;
  }

  async start(): Promise<void> {
    const { link } = this.#core;
    if (!this.#linkStarted && !this.#closing) void link.start();
    const first = !this.#linkStarted;
    if (first) this.#core.inContext = captureContext();
    this.#linkStarted = true;
    const refused = (): QueueConsumer | undefined =>
      this.#core.consumers.find(({ subscription: { error } }) => error instanceof BrokerError && !isQueueDown(error));
    const consuming = (): boolean =>
      Boolean(link.connection) && this.#core.consumers.every((consumer) => consumer.subscription.up);
    await this.#core.until(() => this.#closing || Boolean(link.refusal ?? refused()) || consuming());
    if (this.#closing) throw new BridgeError('CLOSED', 'The worker cannot start: it is closed');
    const consumer = refused();
    const cause = link.refusal ?? consumer?.subscription.error;
    if (!cause) return;
    // Close a half-started worker, which would otherwise take requests and keep the process alive after `start` failed.
    if (first) await this.close();
    const target = consumer?.queue;
    const what = target ? `consume ${JSON.stringify(target)}` : 'start';
    throw new BridgeError('UNAVAILABLE', `The worker cannot ${what}: ${cause.message}`, { target, cause });
  }

  pause(): Promise<void> {
    return this.#setConsuming(false);
  }

  resume(): Promise<void> {
    return this.#setConsuming(!this.#closing);
  }

  health(): WorkerHealth {
    const { link } = this.#core;
    const down = this.#core.consumers.find((consumer) => !consumer.subscription.up)?.queue;
    const full = this.#core.consumers.find((consumer) => consumer.unparked.isFull)?.queue;
    const hung = this.#core.consumers.find(({ overdue, plan }) => overdue.count >= plan.concurrency)?.queue;
    const reason = this.#paused
      ? `the worker is ${this.#closing ? 'closed' : 'paused'}`
      : (link.problem ??
        this.#core.majority.watchdog.problem ??
        (down && `queue ${JSON.stringify(down)} is not being consumed`) ??
        (hung && `overdue handlers hold all of the concurrency of ${JSON.stringify(hung)}`) ??
        (full && `too many failed messages of ${JSON.stringify(full)} cannot be parked`));
    return { ready: !reason, ...(reason && { reason }), connected: link.connection !== undefined };
  }

  stats(): { active: number; reconnects: number } {
    const active = this.#core.consumers.reduce((sum, consumer) => sum + consumer.running.size, 0);
    return { active, reconnects: this.#core.link.reconnects };
  }

  async close(options: { grace?: number } = {}): Promise<void> {
    checkOptions('close', options, { grace: delay });
    this.#closed ??= this.#shutDown(options.grace ?? DEFAULT_GRACE);
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #serve(plan: QueuePlan | undefined): this {
    if (this.#closing) throw new Error('handle: the worker is closed');
    if (!plan) return this;
    const consumer = this.#core.addConsumer(plan);
    if (this.#paused) void consumer.subscription.want(false);
    return this;
  }

  async #setConsuming(wanted: boolean): Promise<void> {
    this.#paused = !wanted;
    await within(STOP_TIMEOUT, Promise.all(this.#core.consumers.map((consumer) => consumer.subscription.want(wanted))));
  }

  async #shutDown(grace: number): Promise<void> {
    const { consumers } = this.#core;
    this.#closing = true;
    this.#core.changed();
    this.#core.recovery.stop();
    const graceEnds = performance.now() + grace;
    const finished = this.pause().then(() => this.#core.until(() => consumers.every((consumer) => consumer.idle)));
    await withinGrace(grace, finished);
    await within(STOP_TIMEOUT, this.#core.recovery.handBack());
    await this.#core.disconnect(Math.min(graceEnds - performance.now(), FLUSH_TIMEOUT));
  }
}
