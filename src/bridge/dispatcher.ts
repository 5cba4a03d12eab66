import { onAbort } from '../base/abort.js';
import { Emitter } from '../base/events.js';
import { ExpiringMap } from '../stash/expiring-map.js';
import type { Link } from '../transport/link.js';
import type { Delivery } from '../transport/transport.js';
import { type BridgeError, Failure } from '../wire/errors.js';
import { isInterim } from '../wire/reply.js';
import { ControlSender } from './broker/control.js';
import { Outbox } from './broker/outbox.js';
import { QueueInspector } from './broker/queue-inspector.js';
import { Call, type ReplyHandler } from './call.js';
import { aborted, closed, overloaded, parentEnded, refused } from './failures.js';
import { type CallOptions, type Settings, signalOf } from './options.js';
import { Targets } from './policies/breakers.js';
import type { BreakerState } from './policies/circuit.js';
import { checkRequest } from './policies/contract.js';
import { Resends } from './policies/resend.js';
import { ContractReceiver } from './replies/contract.js';
import { DialectReceiver } from './replies/dialect.js';
import { ProgressReceiver } from './replies/progress.js';
import { buildRequest } from './request.js';

export interface CallEvents {
  /** The call was admitted and is about to be sent; its headers may still be added to. */
  start: Call;
  end: { call: Call; error: BridgeError | undefined };
  breaker: { target: string; state: BreakerState };
  lateReply: { correlationId: string | undefined };
  /** Nothing is pending. */
  idle: undefined;
  closing: undefined;
  closed: undefined;
}

/** The life of every call: `start` stashes it, `receive` finds it again, and `settle` is the only place it ends. */
export class Calls extends Emitter<CallEvents> {
  readonly pending = new ExpiringMap<Call>((call) => this.#expire(call));
  readonly outbox: Outbox;
  readonly targets: Targets;
  readonly control: ControlSender;
  readonly #resends: Resends;
  readonly #census: QueueInspector;
  /** What is left to say to the broker before disconnecting. */
  readonly lastWords = [(): Promise<void> => this.control.close(), (): Promise<void> => this.outbox.close()];
  closing = false;

  constructor(
    readonly link: Link,
    readonly settings: Settings,
  ) {
    super(link.logger);
    this.targets = new Targets(link, settings, (target, state) => this.emit('breaker', { target, state }));
    this.control = new ControlSender(link, () => this.outbox.changed());
    this.outbox = new Outbox(link, settings.directReplies, {
      // A stream must know whether it can pace its worker before it is sent.
      prepared: () => this.control.allowed !== undefined,
      receive: (reply) => this.receive(reply),
      failed: (call, failure) => this.settle(call, failure),
      // A gather goes on without the queue that refused it.
      nacked: (call) => call.handler.ignoresNack || this.#resends.retryNacked(call) || this.#census.explainNack(call),
      // Any other call goes on waiting: the request may well have arrived.
      unconfirmed: (call) => this.#resends.retry(call),
      repliesLost: (reason, exchange) => this.#loseReplies(reason, exchange),
    });
    this.#resends = new Resends(this);
    this.#census = new QueueInspector(this);
  }

  start(target: unknown, body: unknown, options: CallOptions | undefined, receiver: ReplyHandler): Call {
    const call = new Call(this, receiver);
    try {
      buildRequest(call, target, body, options);
      this.#admit(call);
    } catch (failure) {
      this.settle(call, failure);
      return call;
    }
    if (call.options.signal || call.options.ctx) this.#listen(call);
    this.pending.add(call.id, call, call.timeout);
    this.outbox.hold(call);
    this.#resends.earn();
    this.emit('start', call);
    const { contract, dialect } = call.route;
    if (contract) call.receiver = new ContractReceiver(contract, call.receiver);
    if (dialect) call.receiver = new DialectReceiver(this.link, dialect, call.receiver);
    call.receiver = new ProgressReceiver(call.receiver, call, this.logger);
    if (!contract) this.#send(call);
    else
      checkRequest(call, contract).then(
        () => this.#send(call),
        (failure) => this.settle(call, failure ?? 'the validator threw'),
      );
    return call;
  }

  receive(reply: Delivery): void {
    const { correlationId, redelivered } = reply;
    const call = this.pending.get(correlationId ?? '');
    if (!call) {
      // A redelivered reply was most likely used already, and only its ack was lost.
      if (!this.control.answerClock(reply) && !redelivered) this.emit('lateReply', { correlationId });
    } else {
      call.replied(isInterim(reply));
      try {
        if (call.receiver.receive(reply, call)) this.settle(call);
      } catch (failure) {
        this.settle(call, failure);
      }
    }
  }

  settle(call: Call, failure?: unknown): void {
    if (call.ended) return;
    call.ended = true;
    const error = failure === undefined ? undefined : call.toError(failure);
    this.pending.take(call.id);
    this.outbox.remove(call);
    this.#resends.forget(call);
    this.#census.forget(call);
    call.stopListening?.();
    if (call.copies > 0 && (call.handler.stopsWorker?.(call, error) ?? (error && !error.remote)))
      this.control.cancel(call.route, call.id, call.remaining());
    this.targets.leave(call, error);
    this.emit('end', { call, error });
    call.handler.end(error);
    if (this.closing && this.pending.size === 0) this.emit('idle', undefined);
  }

  /** The request or its reply is gone: sends it again if that is allowed, and fails the call if not. */
  lose(call: Call, reason: string): void {
    if (!this.#resends.retry(call)) this.settle(call, new Failure('UNAVAILABLE', reason));
  }

  #admit(call: Call): void {
    const { maxPending, maxUnsentBytes } = this.settings;
    const { signal, ctx } = call.options;
    if (signal?.aborted) throw aborted(signal.reason);
    if (ctx && (signalOf(ctx).aborted || call.timeout <= 0)) throw parentEnded(ctx);
    if (this.closing) throw closed();
    const refusal = this.outbox.refusal;
    if (refusal) throw refused(refusal);
    if (this.pending.size >= maxPending) throw overloaded(`maxPending (${maxPending}) calls are waiting for replies`);
    if (this.outbox.bytes + call.size > maxUnsentBytes) {
      throw overloaded(`the requests waiting for the broker would pass maxUnsentBytes (${maxUnsentBytes})`);
    }
    this.targets.enter(call);
  }

  #listen(call: Call): void {
    const { signal, ctx } = call.options;
    const own = signal && onAbort(signal, () => this.settle(call, aborted(signal.reason)));
    const inherited = ctx && onAbort(signalOf(ctx), () => this.settle(call, parentEnded(ctx)));
    call.stopListening = () => {
      own?.();
      inherited?.();
      // A handler that is told that no time is left counts as having stopped early, and this call's end tells it.
      ctx?.remaining();
    };
  }

  #send(call: Call): void {
    call.input = undefined;
    if (call.options.requireWorker ?? this.settings.requireWorker) this.#census.sendIfConsumed(call);
    else this.outbox.add(call);
  }

  #expire(call: Call): void {
    const ms = Math.round(call.timeout);
    const problem = this.outbox.problem;
    if (call.delivered === 'no') {
      const reason = problem ?? 'the broker is not taking requests as fast as they come';
      this.settle(call, new Failure('UNAVAILABLE', `the request could not be sent within ${ms} ms: ${reason}`));
    } else if (call.handler.succeedsAtDeadline) this.settle(call);
    else {
      const advice = problem ?? 'check that a worker is consuming the queue and keeping up';
      this.settle(call, new Failure('TIMEOUT', `no reply within ${ms} ms; ${advice}`));
    }
  }

  #loseReplies(reason: string, exchange: string | undefined): void {
    for (const call of this.pending.values()) {
      if (!call.inFlight || call.handler.independent || (exchange !== undefined && call.route.exchange !== exchange))
        continue;
      this.lose(call, `its reply can no longer arrive: ${reason}`);
    }
  }
}
