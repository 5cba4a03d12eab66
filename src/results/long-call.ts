import { brand } from '../base/copies.js';
import type { Call, OutgoingRequest, ReplyHandler } from '../bridge/call.js';
import { noReply } from '../bridge/failures.js';
import type { BridgeError } from '../wire/errors.js';
import type { Headers, Message } from '../wire/message.js';
import type { Records } from './store.js';

/**
 * A call whose reply goes to the store. The bridge tracks it for its deadline, the breaker, the metrics and a client
 * that is still waiting. The outcome is stored even if this bridge has gone by then.
 */
export class LongCall implements ReplyHandler {
  readonly accept = 'durable';
  /** Resolves once the broker has the request on disk. */
  readonly accepted: Promise<void>;
  /** Resolves to the reply or the error; never rejects. */
  readonly ended: Promise<Message | BridgeError>;
  confirmed!: () => void;
  call!: Call;
  reply!: Message;
  /** No client is waiting here any more. */
  detached = false;
  /** The store was asked for the record shortly before the deadline, and has not returned it. */
  recordMissing = false;
  #resolve!: (ending: Message | BridgeError) => void;

  constructor(
    readonly id: string,
    readonly key: string | undefined,
    readonly replyTo: string,
    readonly headers: Headers,
    private readonly store: Records,
  ) {
    this.accepted = new Promise((resolve) => {
      this.confirmed = resolve;
    });
    this.ended = new Promise((resolve) => {
      this.#resolve = resolve;
    });
  }

  stamp(request: OutgoingRequest): void {
    request.replyTo = this.replyTo;
  }

  /** The outcome is still wanted after the call has ended in this bridge. Only a client can cancel the work. */
  stopsWorker(): boolean {
    return false;
  }

  expired(call: Call, problem: string | undefined): void {
    const missing = this.recordMissing ? 'the result store has lost its record, or does not answer' : undefined;
    const obstacle = this.store.failedSince(call.startedAt) ? 'the result store has been failing' : missing;
    call.settle(noReply(call, problem, obstacle));
  }

  /** A long call's replies come on the outcome queue, never on the bridge's reply queue. */
  receive(): boolean {
    return false;
  }

  end(error: BridgeError | undefined): void {
    this.#resolve(error ?? this.reply);
  }
}

brand({ LongCall });
