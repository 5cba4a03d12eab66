import { captureContext, inNeutralContext } from '../base/async-context.js';
import { Emitter } from '../base/events.js';
import { toLogger } from '../base/log.js';
import { checkOptions, delay } from '../base/options.js';
import { within } from '../base/time.js';
import { Link } from '../transport/link.js';
import { type ConnectionOptions, limitsFrom } from '../transport/settings.js';
import { BrokerError } from '../transport/transport.js';
import type { Control } from '../wire/control.js';
import { BridgeError } from '../wire/errors.js';
import type { Handler } from './answer.js';
import { QueueConsumer, type QueuePlan, type Surround, type Workplace } from './consumer.js';
import { Cancellations } from './control/cancellations.js';
import { ClockSkew } from './control/clock-skew.js';
import { ControlListener } from './control/listener.js';
import { Handlers } from './handlers.js';
import type { Job } from './job.js';
import type { BatchHandler, BatchOptions } from './middleware/batch.js';
import type { Middleware } from './middleware/pipeline.js';
import type { HandlerOptions } from './options.js';
import { DurableReplies } from './replies/durable.js';
import type { Answerer, WorkerEvents, WorkerHealth } from './types.js';

/** A dead or blocked link never confirms that deliveries have stopped, and delivers nothing more either. */
const STOP_TIMEOUT = 1000;
/** Requests matter more than their cancellations, so they wait no longer than this for the control. */
const CONTROL_TIMEOUT = 2000;
/** How much of the grace the last replies and acks may take to reach the broker. */
const FLUSH_TIMEOUT = 3000;

/** The public face of the answering side. The work is done by one `QueueConsumer` per queue. */
export class Worker extends Emitter<WorkerEvents> implements Answerer {
  /** For telemetry. */
  readonly hooks = new Emitter<{ closed: undefined }>(this.logger);
  readonly #place: Workplace;
  readonly #handlers = new Handlers();
  readonly #consumers: QueueConsumer[] = [];
  /** What `#until` is waiting for, looked at again after every change. */
  readonly #conditions = new Map<() => boolean, () => void>();
  readonly #control: ControlListener;
  #linkStarted = false;
  #paused = false;
  #closing = false;
  #closed: Promise<void> | undefined;

  constructor(options: ConnectionOptions) {
    super(toLogger(options.logger));
    const link = new Link(options, this.logger);
    const changed = (): void => {
      for (const [met, resolve] of this.#conditions) if (met() && this.#conditions.delete(met)) resolve();
    };
    this.#control = new ControlListener(link, (control) => this.#hear(control), changed);
    const clockSkew = new ClockSkew(this.#control, () => {
      for (const consumer of this.#consumers) consumer.advance();
    });
    const listening = (): Promise<boolean> =>
      within(
        CONTROL_TIMEOUT,
        this.#until(() => this.#control.settled),
      );
    const cancellations = new Cancellations();
    this.#place = {
      link,
      limits: limitsFrom(options),
      inbox: this.#control,
      durableReplies: new DurableReplies(link),
      clocks: clockSkew,
      cancellations,
      events: this,
      changed,
      listening,
      surround: (_job, run) => run(),
      inContext: inNeutralContext,
    };
    link.on('connect', changed).on('connectFailed', changed).forwardTo(this);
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

  /** For telemetry. */
  surround(surround: Surround): void {
    this.#place.surround = surround;
  }

  async start(): Promise<void> {
    const { link } = this.#place;
    if (!this.#linkStarted && !this.#closing) void link.start();
    const first = !this.#linkStarted;
    if (first) this.#place.inContext = captureContext();
    this.#linkStarted = true;
    const refused = (): QueueConsumer | undefined =>
      this.#consumers.find((consumer) => consumer.subscription.error instanceof BrokerError);
    const consuming = (): boolean =>
      Boolean(link.connection) && this.#consumers.every((consumer) => consumer.subscription.up);
    await this.#until(() => this.#closing || Boolean(link.refusal ?? refused()) || consuming());
    if (this.#closing) throw new BridgeError('CLOSED', 'The worker cannot start: it is closed');
    const consumer = refused();
    const cause = link.refusal ?? consumer?.subscription.error;
    if (!cause) return;
    // A half-started worker would take requests and keep the process alive behind the error.
    if (first) await this.close();
    const target = consumer?.queue;
    const what = target ? `consume ${JSON.stringify(target)}` : 'start';
    throw new BridgeError('UNAVAILABLE', `The worker cannot ${what}: ${cause.message}`, { target, cause });
  }

  pause(): Promise<void> {
    return this.#take(false);
  }

  resume(): Promise<void> {
    return this.#take(!this.#closing);
  }

  health(): WorkerHealth {
    const { link } = this.#place;
    const down = this.#consumers.find((consumer) => !consumer.subscription.up)?.queue;
    const reason = this.#paused
      ? `the worker is ${this.#closing ? 'closed' : 'paused'}`
      : (link.problem ?? (down && `queue ${JSON.stringify(down)} is not being consumed`));
    return { ready: !reason, ...(reason && { reason }), connected: link.connection !== undefined };
  }

  stats(): { active: number; reconnects: number } {
    const active = this.#consumers.reduce((sum, consumer) => sum + consumer.running.size, 0);
    return { active, reconnects: this.#place.link.reconnects };
  }

  async close(options: { grace?: number } = {}): Promise<void> {
    checkOptions('close', options, { grace: delay });
    this.#closed ??= this.#shutDown(options.grace ?? 10_000);
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #serve(plan: QueuePlan | undefined): this {
    if (this.#closing) throw new Error('handle: the worker is closed');
    if (!plan) return this;
    const consumer = new QueueConsumer(this.#place, plan);
    this.#consumers.push(consumer);
    if (this.#paused) void consumer.subscription.want(false);
    void this.#control.listenFor(consumer.queue);
    return this;
  }

  async #take(wanted: boolean): Promise<void> {
    this.#paused = !wanted;
    await within(STOP_TIMEOUT, Promise.all(this.#consumers.map((consumer) => consumer.subscription.want(wanted))));
  }

  #hear({ cancel, clock, credit }: Control): void {
    const withId = (id: string): Job[] => this.#consumers.flatMap((consumer) => consumer.running.withId(id));
    if (cancel) this.#place.cancellations.add(cancel, withId);
    if (credit) for (const job of withId(credit.id)) job.addCredit(credit.upTo);
    if (clock) this.#place.clocks.hear(clock);
  }

  #until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#conditions.set(condition, resolve);
      this.#place.changed();
    });
  }

  async #shutDown(grace: number): Promise<void> {
    const { link } = this.#place;
    const consumers = this.#consumers;
    this.#closing = true;
    this.#place.changed();
    const graceEnds = performance.now() + grace;
    const finished = this.pause().then(() => this.#until(() => consumers.every((consumer) => consumer.idle)));
    await within(grace, finished);
    for (const consumer of consumers) consumer.abandon();
    this.#control.close();
    this.#place.durableReplies.close();
    const flushed = Promise.all(consumers.map((consumer) => consumer.subscription.close()));
    await link.close(flushed, Math.min(graceEnds - performance.now(), FLUSH_TIMEOUT));
    this.#place.cancellations.clear();
    this.hooks.emit('closed', undefined);
  }
}
