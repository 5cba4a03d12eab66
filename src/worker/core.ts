import { type InContext, inNeutralContext } from '../base/async-context.js';
import { Emitter } from '../base/events.js';
import type { Logger } from '../base/log.js';
import { within } from '../base/time.js';
import { Link } from '../transport/link.js';
import { type ConnectionOptions, limitsFrom } from '../transport/settings.js';
import type { Delivery } from '../transport/transport.js';
import type { Control } from '../wire/control.js';
import type { Limits } from '../wire/message.js';
import { MajorityCheck } from './broker/majority-check.js';
import { Parking } from './broker/parking.js';
import { type ConsumerOwner, QueueConsumer, type QueuePlan, type RunWrapper } from './consumer.js';
import { Cancellations } from './control/cancellations.js';
import { ClockSkew } from './control/clock-skew.js';
import { DiscoveryAnswers } from './control/discovery.js';
import { ControlListener } from './control/listener.js';
import { TurnLimit } from './control/turn-limit.js';
import type { Gate } from './gate.js';
import type { Job, RequestOutcome, Responder } from './job.js';
import { endings } from './recovery/endings.js';
import { leave } from './recovery/neighbours.js';
import { Recovery } from './recovery/recovery.js';
import { DurableResponder } from './replies/durable.js';
import { GatherResponder } from './replies/gather.js';
import { OneReplyResponder } from './replies/one-reply.js';
import { OneWayResponder } from './replies/one-way.js';
import { duplicateStreamGate, StreamResponder } from './replies/stream.js';
import type { WorkerEvents } from './types.js';

/** How long consuming waits for the control queue, in ms. Serving requests matters more than hearing cancellations. */
const CONTROL_TIMEOUT = 2000;

export interface CoreEvents extends Pick<WorkerEvents, 'request' | 'parked'> {
  closed: undefined;
}

/** Creates the parts of a worker, and closes them. A new gate or responder is registered here. */
export class WorkerCore extends Emitter<CoreEvents> implements ConsumerOwner {
  readonly link: Link;
  readonly limits: Limits;
  readonly consumers: QueueConsumer[] = [];
  readonly parking: Parking;
  readonly recovery: Recovery;
  readonly majority: MajorityCheck;
  readonly gates: Gate[];
  readonly chooseResponder: (job: Job) => Responder;
  wrapRun: RunWrapper = endings.inJobContext;
  inContext: InContext = inNeutralContext;
  readonly #control: ControlListener;
  readonly #clockSkew: ClockSkew;
  readonly #cancellations = new Cancellations();
  readonly #discovery: DiscoveryAnswers;
  readonly #streams: StreamResponder;
  #turns = 0;
  /** The conditions that calls to `until` are waiting for. `changed` tests each of them again. */
  readonly #conditions = new Map<() => boolean, () => void>();

  constructor(options: ConnectionOptions, logger: Logger) {
    super(logger);
    this.link = new Link(options, logger);
    this.limits = limitsFrom(options);
    this.#control = new ControlListener(
      this.link,
      (control, message) => this.#receiveControl(control, message),
      this.changed,
    );
    this.#discovery = new DiscoveryAnswers(this.link, options.name ?? 'stashbridge', this.consumers);
    this.parking = new Parking(this.link, (event) => this.emit('parked', event));
    const advance = (): void => {
      for (const consumer of this.consumers) consumer.advance();
    };
    this.#clockSkew = new ClockSkew(this.#control, advance);
    this.recovery = new Recovery(this.link, this.#control, this.parking);
    this.majority = new MajorityCheck(this.link);
    this.link.on('connect', this.changed).on('connectFailed', this.changed).on('survived', advance);

    const turnLimit = new TurnLimit(() => {
      // Rotate which queue goes first, so that a busy queue cannot use up every event-loop tick.
      this.consumers[this.#turns++ % this.consumers.length]?.advance();
      advance();
    });
    // After an event-loop stall, jobs wait until the connection is known to be alive. The broker may have redelivered
    // their requests to another worker, and running them here would delay the replies that are still to be sent.
    const verifiedLink: Gate = { isReady: () => this.link.verify() };
    this.gates = [verifiedLink, this.#clockSkew, this.#cancellations, duplicateStreamGate, turnLimit];
    this.#streams = new StreamResponder(logger, this.#control);
    const responders = [
      new OneWayResponder(logger, this.parking),
      new DurableResponder(logger, this.recovery.replies),
      this.#streams,
      new GatherResponder(logger),
    ];
    const oneReply = new OneReplyResponder(logger);
    this.chooseResponder = (job) => responders.find((responder) => responder.takes(job)) ?? oneReply;
  }

  addConsumer(plan: QueuePlan): QueueConsumer {
    const consumer = new QueueConsumer(this, plan);
    this.recovery.add(consumer);
    this.consumers.push(consumer);
    consumer.subscription.on('change', () => consumer.subscription.up && this.majority.add(consumer));
    void this.#control.listenFor(consumer.queue);
    return consumer;
  }

  prepared(): Promise<unknown> {
    return within(
      CONTROL_TIMEOUT,
      this.until(() => this.#control.settled),
    );
  }

  setAside(job: Job): void {
    leave(job);
  }

  ended(job: Job, outcome: RequestOutcome, duration: number): void {
    const { queue, request } = job;
    this.recovery.ended(job);
    this.emit('request', { queue, correlationId: request.correlationId, outcome, duration });
  }

  readonly changed = (): void => {
    for (const [met, resolve] of this.#conditions) if (met() && this.#conditions.delete(met)) resolve();
  };

  until(condition: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#conditions.set(condition, resolve);
      this.changed();
    });
  }

  /** Aborts what is still running, and gives the last replies and acks `timeout` ms to reach the broker. */
  async disconnect(timeout: number): Promise<void> {
    for (const consumer of this.consumers) consumer.abandon();
    const ends = performance.now() + timeout;
    // Replies that an event-loop stall has delayed may need a new connection, so wait for them before closing.
    await within(timeout, this.recovery.drain());
    this.#control.close();
    this.majority.close();
    const recovered = this.recovery.close();
    const flushed = Promise.all(this.consumers.map((consumer) => consumer.subscription.close()));
    await Promise.all([this.link.close(flushed, ends - performance.now()), recovered]);
    this.#cancellations.clear();
    this.emit('closed', undefined);
  }

  #receiveControl({ cancel, clock, credit, discover, ledger }: Control, message: Delivery): void {
    const withId = (id: string): Job[] => this.consumers.flatMap((consumer) => consumer.running.withId(id));
    if (cancel) this.#cancellations.add(cancel, withId);
    if (credit) for (const job of withId(credit.id)) this.#streams.addCredit(job, credit.upTo);
    if (clock) this.#clockSkew.receiveAnswer(clock);
    if (discover) this.#discovery.receive(message);
    if (ledger) this.recovery.receive(ledger);
  }
}
