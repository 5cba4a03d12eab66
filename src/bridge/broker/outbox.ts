import { Emitter } from '../../base/events.js';
import type { Link } from '../../transport/link.js';
import { DIRECT_REPLY_TO } from '../../transport/transport.js';
import type { Message } from '../../wire/message.js';
import type { Call } from '../call.js';
import { refused } from '../failures.js';
import { ExchangePublisher, type PublisherOwner } from './exchange-publisher.js';
import type { OutboxListener } from './listener.js';
import { Packing } from './packing.js';
import { ReplyQueue } from './reply-queue.js';

export interface OutboxEvents {
  /** `problem` or `refusal` may have changed. */
  change: undefined;
}

/** Idle publishers are closed beyond this many, as each uses a channel and callers can name any number of exchanges. */
const MAX_PUBLISHERS = 64;

/** Holds requests until the broker has confirmed them. Each exchange has a publisher of its own. */
export class Outbox extends Emitter<OutboxEvents> implements PublisherOwner {
  /** The total size of the request bodies that are held, in bytes. `maxUnsentBytes` limits this. */
  bytes = 0;
  /** Set by the dispatcher, before the link starts. */
  listener!: OutboxListener;
  readonly packing = new Packing({
    maxMessageBytes: () => this.link.maxMessageBytes,
    pending: () => this.listener.pending,
    isPending: ({ correlationId = '' }) => this.listener.find(correlationId) !== undefined,
    receive: (reply) => this.listener.receive(reply),
    resend: (request) => this.#resend(request),
  });
  readonly #publishers = new Map<string, ExchangePublisher>();
  #replyQueue: ReplyQueue | undefined;
  readonly #retiredReplyQueues = new Set<ReplyQueue>();

  constructor(
    readonly link: Link,
    readonly directReplies: boolean,
    /** Returns false while all requests must wait. */
    private readonly prepared: () => boolean,
  ) {
    super(link.logger);
    if (!directReplies) this.#replyQueue = new ReplyQueue(link, this);
    link.on('disconnect', ({ error }) => /maintenance mode/.test(error.message) && this.#moveReplyQueue());
    this.#publisher('');
    for (const event of ['connect', 'disconnect', 'connectFailed', 'blocked', 'unblocked', 'survived'] as const) {
      link.on(event, () => this.changed());
    }
  }

  /** The `replyTo` address for a request, or `undefined` while requests cannot be published. */
  verifiedReplyTo(): string | undefined {
    if (this.link.blocked !== undefined || !this.link.verify() || !this.prepared()) return undefined;
    return this.#replyQueue ? this.#replyQueue.address : DIRECT_REPLY_TO;
  }

  /** The reason why a request could not be published or confirmed now, or `undefined` if all is well. */
  get problem(): string | undefined {
    const opening =
      this.#publisher('').open && this.prepared() ? undefined : 'the channel for requests is not open yet';
    const stalled = this.link.verified ? undefined : 'the event loop has just stalled, and may have missed heartbeats';
    const unanswered = [...this.#publishers.values()].find(({ watchdog }) => watchdog.problem)?.watchdog.problem;
    return this.link.problem ?? stalled ?? this.#replyQueue?.problem ?? opening ?? unanswered;
  }

  /** A problem that is unlikely to pass by itself, such as a wrong password. Calls fail at once while it lasts. */
  get refusal(): Error | undefined {
    return this.link.refusal ?? this.#replyQueue?.refusal;
  }

  /** Adds the size of the call's body to `bytes`, until the body is released. */
  countBody(call: Call): void {
    this.bytes += call.size;
  }

  add(call: Call): void {
    this.#publisher(call.route.exchange).add(call);
  }

  remove(call: Call): void {
    this.#publishers.get(call.route.exchange)?.waiting.delete(call);
    this.bytes -= call.releaseBody();
  }

  confirmed(call: Call): void {
    // Keep the body if the request may be resent: the call is idempotent, or this confirm is for an earlier copy.
    if (!call.idempotent && call.inFlight) this.bytes -= call.releaseBody();
    call.confirmedAfter ??= performance.now() - call.startedAt;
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
    this.#publisher('').flushPacks();
    await Promise.all([this.#replyQueue, ...this.#retiredReplyQueues].map((queue) => queue?.close()));
  }

  /** Starts a new reply queue, because a node in maintenance mode will stop, and its classic queues with it. */
  async #moveReplyQueue(): Promise<void> {
    const old = this.#replyQueue;
    if (!old) return;
    this.#replyQueue = new ReplyQueue(this.link, this);
    this.#retiredReplyQueues.add(old);
    await old.retire();
    this.#retiredReplyQueues.delete(old);
  }

  #resend({ correlationId, body }: Message): void {
    const call = this.listener.find(correlationId ?? '');
    if (!call?.inFlight || call.hasAnswer) return;
    this.bytes += call.restoreBody(body);
    call.queuedAgain();
    this.add(call);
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
