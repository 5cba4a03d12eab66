import { toDelay } from '../../base/time.js';
import type { Message } from '../../wire/message.js';
import { type QueueArguments, type QueueSettings, settingsOf } from './arguments.js';
import { type DeathReason, type Published, toDeadLetter } from './dead-letter.js';

export interface Queued extends Published {
  expiresAt: number;
  priority: number;
  /** The message's position in the order of arrival, which it keeps when it is requeued. */
  arrival: number;
  /** How often the message has been requeued. */
  returns: number;
}

export interface Consumer {
  readonly priority: number;
  hasRoom(): boolean;
  /** Takes the message at once, and must not call back into the queue. */
  deliver(queued: Queued): void;
  /** Called when the queue is deleted. */
  cancelled(): void;
}

export interface QueueOwner {
  deadLetter(exchange: string, routingKey: string, message: Message): void;
}

/** One queue of the embedded bus. As on RabbitMQ, its length limits count only ready messages, not unacked messages. */
export class MemoryQueue {
  readonly #settings: QueueSettings;
  /** The consumers in round-robin order. A consumer moves to the end when it gets a delivery. */
  readonly #consumers = new Set<Consumer>();
  /** The ready messages in delivery order. Entries before `#head` have already left the queue. */
  #ready: Queued[] = [];
  #head = 0;
  #bytes = 0;
  #arrivals = 0;
  #deleted = false;
  #usedAt = 0;
  #headTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly name: string,
    readonly args: QueueArguments,
    private readonly owner: QueueOwner,
  ) {
    this.#settings = settingsOf(args);
    this.renew();
  }

  get consumerCount(): number {
    return this.#consumers.size;
  }

  get messageCount(): number {
    return this.#ready.length - this.#head;
  }

  addConsumer(consumer: Consumer): void {
    this.#consumers.add(consumer);
    this.renew();
    this.dispatch();
  }

  removeConsumer(consumer: Consumer): void {
    this.#consumers.delete(consumer);
    this.renew();
    this.dispatch();
  }

  /** Restarts the `x-expires` countdown. The queue can expire only while it has no consumer. */
  renew(): void {
    this.#usedAt = performance.now();
  }

  /**
   * Whether `x-expires` has passed. The bus checks this at each use, because a timer would outlive a closed bridge and
   * show in an app's fake timers.
   */
  get expired(): boolean {
    return this.#consumers.size === 0 && performance.now() - this.#usedAt >= this.#settings.expires;
  }

  delete(): void {
    this.#deleted = true;
    clearTimeout(this.#headTimer);
    for (const consumer of this.#consumers) consumer.cancelled();
  }

  /** Enqueues or delivers a message. Returns false if the queue is full and refuses the message. */
  offer(published: Published): boolean {
    const { message, exchange, routingKey } = published;
    const { overflow, messageTtl, maxPriority } = this.#settings;
    this.#deliverReady();
    if (overflow !== 'drop-head' && this.#isOverLimit(1, message.body.length)) {
      if (overflow === 'reject-publish-dlx') this.drop(published, 'maxlen');
      return false;
    }
    const queued = {
      message,
      exchange,
      routingKey,
      expiresAt: performance.now() + Math.min(Number(message.expiration ?? Infinity), messageTtl),
      priority: Math.min(message.priority ?? 0, maxPriority),
      arrival: this.#arrivals++,
      returns: 0,
    };
    // A consumer with room in its prefetch gets the message at once, even if the message's TTL is 0.
    const consumer = this.#nextConsumer();
    if (consumer) consumer.deliver(queued);
    else {
      this.#insert(queued);
      this.dispatch();
    }
    return true;
  }

  /** Requeues an unacked message. The message is not redelivered until the next `dispatch`. */
  putBack(queued: Queued): void {
    const { quorum, deliveryLimit } = this.#settings;
    const returns = queued.returns + 1;
    const { message } = queued;
    const counted = quorum ? { ...message, headers: { ...message.headers, 'x-delivery-count': returns } } : message;
    if (returns > deliveryLimit) this.drop(queued, 'delivery_limit');
    else this.#insert({ ...queued, message: counted, returns });
  }

  /** Delivers messages up to each consumer's prefetch, and drops messages that have expired or exceed the limits. */
  dispatch(): void {
    if (this.#deleted) return;
    this.#deliverReady();
    while (this.#settings.overflow === 'drop-head' && this.#first && this.#isOverLimit(0, 0)) {
      this.drop(this.#shift(), 'maxlen');
    }
    this.#watchFirst();
  }

  get #first(): Queued | undefined {
    return this.#ready[this.#head];
  }

  #deliverReady(): void {
    for (let first = this.#first; first; first = this.#first) {
      if (first.expiresAt <= performance.now()) this.drop(this.#shift(), 'expired');
      else {
        const consumer = this.#nextConsumer();
        if (!consumer) return;
        consumer.deliver(this.#shift());
      }
    }
  }

  /** Messages expire only at the head, so one timer is enough. Only dead-lettering needs the expiry to be on time. */
  #watchFirst(): void {
    if (this.#settings.deadLetterExchange === undefined) return;
    clearTimeout(this.#headTimer);
    const wait = (this.#first?.expiresAt ?? Infinity) - performance.now();
    if (wait < Infinity) this.#headTimer = setTimeout(() => this.dispatch(), toDelay(wait)).unref();
  }

  /** Of the consumers with room in their prefetch, those with the highest priority are chosen round-robin. */
  #nextConsumer(): Consumer | undefined {
    let chosen: Consumer | undefined;
    for (const consumer of this.#consumers) {
      if (consumer.hasRoom() && (!chosen || consumer.priority > chosen.priority)) chosen = consumer;
      if (this.#settings.singleActiveConsumer) return chosen;
    }
    if (chosen && this.#consumers.size > 1) {
      this.#consumers.delete(chosen);
      this.#consumers.add(chosen);
    }
    return chosen;
  }

  #isOverLimit(moreMessages: number, moreBytes: number): boolean {
    const { maxLength, maxBytes } = this.#settings;
    return this.messageCount + moreMessages > maxLength || this.#bytes + moreBytes > maxBytes;
  }

  drop(published: Published, reason: DeathReason): void {
    const { deadLetterExchange, deadLetterRoutingKey = published.routingKey } = this.#settings;
    if (deadLetterExchange === undefined || this.#deleted) return;
    this.owner.deadLetter(deadLetterExchange, deadLetterRoutingKey, toDeadLetter(published, this.name, reason));
  }

  #insert(queued: Queued): void {
    let index = this.#ready.length;
    for (; index > this.#head; index--) {
      const ahead = this.#ready[index - 1] as Queued;
      if (ahead.priority === queued.priority ? ahead.arrival < queued.arrival : ahead.priority > queued.priority) break;
    }
    this.#ready.splice(index, 0, queued);
    this.#bytes += queued.message.body.length;
  }

  #shift(): Queued {
    const queued = this.#first as Queued;
    this.#bytes -= queued.message.body.length;
    if (++this.#head * 2 >= this.#ready.length) {
      this.#ready = this.#ready.slice(this.#head);
      this.#head = 0;
    }
    return queued;
  }
}
