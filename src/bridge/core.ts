import { Emitter } from '../base/events.js';
import type { Logger } from '../base/log.js';
import { withinGrace } from '../base/time.js';
import { Link } from '../transport/link.js';
import { Failure } from '../wire/errors.js';
import { ControlSender } from './broker/control.js';
import { Outbox } from './broker/outbox.js';
import { QueueInspector } from './broker/queue-inspector.js';
import { Dispatcher, type ReceiverWrapper } from './dispatcher.js';
import { type CallerOptions, type Settings, settingsFrom } from './options.js';
import { AbortPolicy } from './policies/abort.js';
import { availabilityPolicy } from './policies/availability.js';
import type { BreakerState } from './policies/breaker/circuit.js';
import { BreakerPolicy } from './policies/breaker/policy.js';
import { cancelPolicy } from './policies/cancel.js';
import { contractPolicy } from './policies/contract.js';
import { FullQueuePolicy } from './policies/full-queue.js';
import { LimitsPolicy } from './policies/limits.js';
import { LoadSheddingPolicy } from './policies/load-shedding/policy.js';
import { RequireWorkerPolicy } from './policies/require-worker.js';
import { ResendPolicy } from './policies/resend.js';
import { TimeoutReasonPolicy } from './policies/timeout-reason.js';
import { UnroutablePolicy } from './policies/unroutable.js';
import { Policies } from './policy.js';
import { ContractReceiver } from './replies/contract.js';
import { DialectReceiver } from './replies/dialect.js';
import { ProgressReceiver } from './replies/progress.js';

export interface CoreEvents {
  breaker: { target: string; state: BreakerState };
  lateReply: { correlationId: string | undefined };
  closing: undefined;
  closed: undefined;
}

/** Creates the parts of a bridge, and closes them. A new policy or receiver wrapper is registered here. */
export class BridgeCore extends Emitter<CoreEvents> {
  readonly settings: Settings;
  readonly link: Link;
  readonly control: ControlSender;
  readonly outbox: Outbox;
  readonly breakers: BreakerPolicy | undefined;
  readonly loadShedding: LoadSheddingPolicy | undefined;
  /** The policies for `send()`. They omit the breaker and load shedding, which judge a target by its replies. */
  readonly sendPolicies: Policies;
  readonly dispatcher: Dispatcher;
  readonly #closeHooks: (() => Promise<void>)[] = [];
  #closing = false;

  constructor(options: CallerOptions, logger: Logger) {
    super(logger);
    const link = new Link(options, logger);
    const settings = settingsFrom(options);
    const inspector = new QueueInspector(link);
    const loadShedding = settings.loadShedding ? new LoadSheddingPolicy(link, inspector) : undefined;
    const breakers =
      settings.breaker &&
      new BreakerPolicy(link, settings.breaker, loadShedding, (change) => this.emit('breaker', change));
    const control = new ControlSender(link, () => this.dispatcher.calls());
    // Requests wait until the broker has allowed or refused the control exchange. Stream credit travels over that
    // exchange, so a stream's request must tell the worker whether to expect credit.
    const outbox = new Outbox(link, settings.directReplies, () => control.allowed !== undefined);
    control.onChange = () => outbox.changed();
    const resend = new ResendPolicy(link, settings);

    const forEveryCall = [
      new AbortPolicy(),
      availabilityPolicy(this, outbox),
      new LimitsPolicy(settings, outbox),
      contractPolicy,
      new RequireWorkerPolicy(inspector),
      new UnroutablePolicy(inspector),
      resend,
      new FullQueuePolicy(inspector),
      new TimeoutReasonPolicy(link, inspector),
      inspector,
      cancelPolicy(control),
    ];
    const judgingReplies = [breakers, loadShedding].filter((policy) => policy !== undefined);
    const policies = new Policies([...forEveryCall, ...judgingReplies]);
    // A reply passes through these wrappers from the last to the first, and then reaches the call's reply handler.
    const wrappers: ReceiverWrapper[] = [
      (inner, { route }) => (route.contract ? new ContractReceiver(route.contract, inner) : inner),
      (inner, { route }) => (route.dialect ? new DialectReceiver(link, route.dialect, inner) : inner),
      (inner, call) => new ProgressReceiver(inner, call, logger),
    ];

    this.settings = settings;
    this.link = link;
    this.control = control;
    this.outbox = outbox;
    this.breakers = breakers;
    this.loadShedding = loadShedding;
    this.sendPolicies = new Policies(forEveryCall);
    this.dispatcher = new Dispatcher(settings, outbox, policies, wrappers, logger).on('unmatched', (reply) => {
      // A redelivered reply was most likely used already, and only its ack was lost.
      if (!control.answerClock(reply) && !reply.redelivered)
        this.emit('lateReply', { correlationId: reply.correlationId });
    });
    this.beforeDisconnect(() => control.close());
    this.beforeDisconnect(() => outbox.close());
  }

  get closing(): boolean {
    return this.#closing;
  }

  /** Runs `hook` during `close`, after the last call has ended and while the connection is still open. */
  beforeDisconnect(hook: () => Promise<void>): void {
    this.#closeHooks.push(hook);
  }

  async close(grace: number): Promise<void> {
    const { dispatcher } = this;
    this.#closing = true;
    this.emit('closing', undefined);
    this.outbox.changed();
    if (dispatcher.pending > 0) {
      await withinGrace(
        grace,
        new Promise<void>((resolve) => dispatcher.on('end', () => dispatcher.pending === 0 && resolve())),
      );
    }
    dispatcher.settleAll(new Failure('CLOSED', `the bridge closed, and no reply came within its grace of ${grace} ms`));
    this.breakers?.shutdown();
    this.loadShedding?.shutdown();
    await this.link.close(Promise.allSettled(this.#closeHooks.map((hook) => hook())));
    this.emit('closed', undefined);
  }
}
