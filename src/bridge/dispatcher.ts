import { Emitter } from '../base/events.js';
import type { Logger } from '../base/log.js';
import { timerClock } from '../base/turns.js';
import { ExpiringMap } from '../stash/expiring-map.js';
import type { Delivery } from '../transport/transport.js';
import { type BridgeError, Failure } from '../wire/errors.js';
import type { OutboxListener } from './broker/listener.js';
import type { Outbox } from './broker/outbox.js';
import { Call, type CallOwner, leadOf, type ReplyHandler, type ReplyReceiver } from './call.js';
import { noReply } from './failures.js';
import type { CallOptions, Settings } from './options.js';
import type { Policies } from './policy.js';
import { buildRequest } from './request.js';

export interface DispatcherEvents {
  /** The call was admitted and is about to be sent. A listener may still add to its headers. */
  start: Call;
  end: { call: Call; error: BridgeError | undefined };
  /** A message came on the reply queue, and no pending call has its id. */
  unmatched: Delivery;
}

/** Wraps `inner` in a receiver that sees the call's replies first, or returns `inner` if the call needs no wrapper. */
export type ReceiverWrapper = (inner: ReplyReceiver, call: Call) => ReplyReceiver;

/** Runs every call: `dispatch` stashes the call, `receive` matches replies to it, and only `settle` ends it. */
export class Dispatcher extends Emitter<DispatcherEvents> implements CallOwner, OutboxListener {
  readonly #stash = new ExpiringMap<Call>((call) => this.#timeIsUp(call));
  #serial = 0;

  constructor(
    readonly settings: Settings,
    private readonly outbox: Outbox,
    readonly policies: Policies,
    private readonly wrappers: ReceiverWrapper[],
    logger: Logger,
  ) {
    super(logger);
    outbox.listener = this;
  }

  get pending(): number {
    return this.#stash.size;
  }

  /** Never throws. If the call is refused, `handler.end` gets the error before this method returns. */
  dispatch(target: unknown, body: unknown, options: CallOptions | undefined, handler: ReplyHandler): Call {
    const call = new Call(this, handler);
    try {
      buildRequest(call, target, body, options);
      call.serial = ++this.#serial;
      call.policies.admit(call);
    } catch (failure) {
      this.settle(call, failure);
      return call;
    }
    call.admit();
    call.dueAt = timerClock() + call.timeout;
    this.#stash.add(call.id, call, call.timeout - leadOf(call.timeout));
    this.outbox.countBody(call);
    for (const wrap of this.wrappers) call.receiver = wrap(call.receiver, call);
    this.emit('start', call);
    this.send(call);
    return call;
  }

  /** Hands the request to the outbox, which publishes it as soon as the broker can take it. */
  send(call: Call): void {
    if (call.ended || call.policies.delay(call)) return;
    call.input = undefined;
    this.outbox.add(call);
  }

  /** Passes a message from the reply queue to the call that has its correlation id. */
  receive(reply: Delivery): void {
    const call = this.#stash.get(reply.correlationId ?? '');
    if (!call) {
      this.emit('unmatched', reply);
      return;
    }
    call.replied(reply);
    try {
      if (call.receiver.receive(reply, call)) this.settle(call);
    } catch (failure) {
      this.settle(call, failure);
    }
  }

  calls(): Iterable<Call> {
    return this.#stash.values();
  }

  find(id: string): Call | undefined {
    return this.#stash.get(id);
  }

  /** Ends the call, as a success unless `failure` is given. Does nothing if the call has already ended. */
  settle(call: Call, failure?: unknown): void {
    if (!call.markEnded()) return;
    const error = failure === undefined ? undefined : call.toError(failure);
    call.failedLocally = failure instanceof Failure && failure.details.local === true;
    if (call.admitted) {
      this.#stash.take(call.id);
      this.outbox.remove(call);
      call.policies.end(call, error);
    }
    this.emit('end', { call, error });
    call.handler.end(error);
  }

  settleAll(failure: Failure): void {
    for (const call of this.#stash.values()) this.settle(call, failure);
  }

  nacked(call: Call): void {
    if (call.handler.nacked) call.handler.nacked(call);
    else call.policies.recover(call, 'nacked');
  }

  unroutable(call: Call): void {
    call.returned();
    call.policies.recover(call, 'unroutable');
  }

  unconfirmed(call: Call): void {
    if (!call.policies.recover(call, 'unconfirmed')) call.handler.confirmLost?.(call);
  }

  repliesLost(reason: string, isAffected: (call: Call) => boolean): void {
    for (const call of this.#stash.values()) {
      if (call.inFlight && call.usesReplyQueue && isAffected(call))
        call.lose(`its reply can no longer arrive: ${reason}`);
    }
  }

  /** A call's stash entry expires twice: shortly before the deadline, for `nearDeadline`, and then at the deadline. */
  #timeIsUp(call: Call): void {
    const rest = call.dueAt === undefined ? 0 : call.dueAt - timerClock();
    if (rest <= 0) return void this.#expire(call);
    call.dueAt = undefined;
    this.#stash.add(call.id, call, Math.ceil(rest));
    call.policies.nearDeadline(call);
  }

  #expire(call: Call): void {
    const ms = Math.round(call.timeout);
    const { problem } = this.outbox;
    if (call.delivered === 'no') {
      const reason = problem ?? 'the broker is not taking requests as fast as they come';
      this.settle(call, new Failure('UNAVAILABLE', `the request could not be sent within ${ms} ms: ${reason}`));
    } else if (call.handler.expired) call.handler.expired(call, problem);
    else this.settle(call, noReply(call, problem));
  }
}
