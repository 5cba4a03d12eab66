import { Emitter } from '../../base/events.js';
import type { Link } from '../../transport/link.js';
import { type Delivery, DIRECT_REPLY_TO } from '../../transport/transport.js';
import { EMPTY } from '../../wire/body.js';
import type { Failure } from '../../wire/errors.js';
import type { Call } from '../call.js';
import { refused } from '../failures.js';
import { ExchangePublisher, type PublisherOwner } from './exchange-publisher.js';
import { ReplyQueue } from './reply-queue.js';

export interface OutboxListener {
  /** False holds all requests back. */
  prepared(): boolean;
  receive(reply: Delivery): void;
  failed(call: Call, failure: Failure): void;
  nacked(call: Call): void;
  /** The channel went before the broker said whether it had the request. */
  unconfirmed(call: Call): void;
  /** Replies to the calls sent so far, or to those sent to one exchange, will not come. */
  repliesLost(reason: string, exchange?: string): void;
}

export interface OutboxEvents {
  /** `problem` or `refusal` may have changed. */
  change: undefined;
}

/** Past this many, idle publishers are closed: callers can invent exchanges, and channels are few. */
const MAX_PUBLISHERS = 64;

/** Holds requests until the broker has them, in one publisher per exchange. */
export class Outbox extends Emitter<OutboxEvents> implements PublisherOwner {
  /** The size of the bodies that are held. */
  bytes = 0;
  readonly #publishers = new Map<string, ExchangePublisher>();
  readonly #replyQueue: ReplyQueue | undefined;

  constructor(
    readonly link: Link,
    readonly directReplies: boolean,
    readonly listener: OutboxListener,
  ) {
    super(link.logger);
    if (!directReplies) this.#replyQueue = new ReplyQueue(link, listener, () => this.changed());
    this.#publisher('');
    for (const event of ['connect', 'disconnect', 'connectFailed', 'blocked', 'unblocked'] as const) {
      link.on(event, () => this.changed());
    }
  }

  /** Where replies should go; `undefined` while requests must wait. */
  get replyTo(): string | undefined {
    if (this.link.blocked !== undefined || !this.listener.prepared()) return undefined;
    return this.#replyQueue ? this.#replyQueue.address : DIRECT_REPLY_TO;
  }

  /** Why a call made now would have to wait, if it would. */
  get problem(): string | undefined {
    const opening =
      this.#publisher('').open && this.listener.prepared() ? undefined : 'the channel for requests is not open yet';
    return this.link.problem ?? this.#replyQueue?.problem ?? opening;
  }

  /** A problem that waiting is unlikely to mend. */
  get refusal(): Error | undefined {
    return this.link.refusal ?? this.#replyQueue?.refusal;
  }

  /** Counts the call's body until it is released. */
  hold(call: Call): void {
    this.bytes += call.size;
    call.held = true;
  }

  add(call: Call): void {
    if (!call.ended) this.#publisher(call.route.exchange).add(call);
  }

  remove(call: Call): void {
    this.#publishers.get(call.route.exchange)?.waiting.delete(call);
    this.#release(call);
  }

  confirmed(call: Call): void {
    if (!call.options.idempotent) this.#release(call);
    call.handler.confirmed?.(call);
  }

  changed(): void {
    const { refusal } = this;
    for (const publisher of this.#publishers.values()) {
      if (refusal) publisher.failWaiting(refused(refusal));
      else publisher.flush();
    }
    this.emit('change', undefined);
  }

  async close(): Promise<void> {
    await this.#replyQueue?.close();
  }

  #release(call: Call): void {
    if (call.held) this.bytes -= call.size;
    call.held = false;
    call.request.body = EMPTY;
  }

  #publisher(exchange: string): ExchangePublisher {
    let publisher = this.#publishers.get(exchange);
    if (!publisher) {
      if (this.#publishers.size >= MAX_PUBLISHERS) this.#closeIdlePublishers();
      publisher = new ExchangePublisher(exchange, this);
      this.#publishers.set(exchange, publisher);
    }
    return publisher;
  }

  #closeIdlePublishers(): void {
    for (const [exchange, publisher] of this.#publishers)
      if (exchange !== '' && publisher.closeIfIdle()) this.#publishers.delete(exchange);
  }
}
