import { List } from '../../base/list.js';
import { messageOf } from '../../base/log.js';
import { ignore } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import type { Packer } from '../../transport/packs/packer.js';
import {
  ACCESS_REFUSED,
  type BrokerError,
  type Channel,
  type Confirmation,
  DIRECT_REPLY_TO,
  isBrokerError,
  NOT_FOUND,
  PRECONDITION_FAILED,
} from '../../transport/transport.js';
import { Watchdog } from '../../transport/watchdog.js';
import { Failure } from '../../wire/errors.js';
import type { Call } from '../call.js';
import type { OutboxListener } from './listener.js';
import type { Packing } from './packing.js';

/** The part of the outbox that a publisher uses. */
export interface PublisherOwner {
  readonly link: Link;
  readonly listener: OutboxListener;
  readonly packing: Packing;
  readonly directReplies: boolean;
  /** The reply address, or `undefined` while requests must wait. */
  verifiedReplyTo(): string | undefined;
  confirmed(call: Call): void;
  /** The publisher's channel has opened or closed, or its watchdog's `problem` has changed. */
  changed(): void;
}

/** In ms: a channel's minimum age for being replaced after a nack, and the longest wait for its remaining confirms. */
const REPLACE_AFTER = 500;

/**
 * Publishes to one exchange, in order. Each exchange has its own channel, because the broker closes a channel that
 * publishes to a missing or forbidden exchange, and that must not affect calls to other exchanges.
 */
export class ExchangePublisher {
  /** The calls whose requests cannot be published yet, in order. */
  waiting = new Set<Call>();
  /** Notices when the broker stops sending publisher confirms. */
  readonly watchdog: Watchdog;
  /** The calls that await a publisher confirm, in publishing order. A resent call can be in the list twice. */
  readonly #unconfirmed = new List<Call>();
  #channel: Channel | undefined;
  /** Every publish on `#channel` goes through this packer, which may combine requests into packs. */
  #packer: Packer | undefined;
  #opening = false;
  #hasPublishedSinceConfirm = false;
  /** Until this is true, only one request is published, so a refused exchange leaves no other request in doubt. */
  #exchangeAccepted = false;
  #paused = false;
  #openedAt = 0;
  /** Set after a nack. The channel then takes no more requests, and closes on its last confirm or when this fires. */
  #replaceTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly exchange: string,
    private readonly owner: PublisherOwner,
  ) {
    this.watchdog = new Watchdog(owner.link, {
      subject: 'requests with publisher confirms',
      probe: () => (this.#hasPublishedSinceConfirm && this.#unconfirmed.size > 0 ? new Promise(ignore) : undefined),
      onChange: () => owner.changed(),
    });
  }

  get open(): boolean {
    return this.#channel?.open === true;
  }

  /** Publishes the request now if the channel is writable. Otherwise the request waits for `flush`. */
  add(call: Call): void {
    const replyTo = this.waiting.size === 0 ? this.#replyToIfWritable() : undefined;
    if (replyTo) this.#publish(call, replyTo);
    else {
      this.waiting.add(call);
      if (!this.#channel) this.flush();
    }
  }

  flush(): void {
    if (!this.#channel && (this.waiting.size > 0 || this.exchange === '')) void this.#open();
    for (const call of this.waiting) {
      const replyTo = this.#replyToIfWritable();
      if (!replyTo) return;
      this.waiting.delete(call);
      this.#publish(call, replyTo);
    }
  }

  /** Publishes at once the requests that the packer is holding until the end of this event-loop tick. */
  flushPacks(): void {
    this.#packer?.flush();
  }

  failWaiting(failure: Failure): void {
    for (const call of [...this.waiting]) call.settle(failure);
  }

  closeIfIdle(): boolean {
    if (this.#opening || this.waiting.size > 0 || this.#unconfirmed.size > 0) return false;
    // Direct replies come back on the channel that sent the request.
    if (this.owner.directReplies && this.#channel) return false;
    void this.#channel?.close();
    return true;
  }

  #replyToIfWritable(): string | undefined {
    return this.open && !this.#paused && !this.#replaceTimer ? this.owner.verifiedReplyTo() : undefined;
  }

  async #open(): Promise<void> {
    const { link, listener, directReplies } = this.owner;
    const { connection } = link;
    if (this.#opening || !connection) return;
    this.#opening = true;
    try {
      const channel: Channel = await connection.openChannel({
        confirms: true,
        onClose: (error) => channel === this.#channel && this.#closed(error),
        onDrain: () => this.#exchangeAccepted && this.#resume(),
        closeIfIdle: () => this.exchange !== '' && this.closeIfIdle(),
      });
      if (directReplies) await channel.consume(DIRECT_REPLY_TO, { noAck: true }, (reply) => listener.receive(reply));
      if (channel.open) this.#channel = channel;
      this.#packer = this.owner.packing.over(channel);
      this.#exchangeAccepted = this.#paused = false;
      this.#openedAt = performance.now();
    } catch (cause) {
      if (connection === link.connection) {
        this.failWaiting(new Failure('UNAVAILABLE', `cannot open a channel: ${messageOf(cause)}`, { cause }));
        return;
      }
    } finally {
      this.#opening = false;
    }
    this.owner.changed();
  }

  /** Publishes one request, and acts on the broker's confirm, return or nack. */
  #publish(call: Call, replyTo: string): void {
    const channel = this.#channel as Channel;
    const { maxMessageBytes } = this.owner.link;
    const request = call.stamp(replyTo);
    if (!request) return; // The call's deadline has passed, and its timer is about to fail the call.
    if (call.size > maxMessageBytes) return void call.settle(overBrokerLimit(maxMessageBytes));
    const node = this.#unconfirmed.add(call);
    const confirm = (result: Confirmation): void => {
      this.#unconfirmed.remove(node);
      this.#hasPublishedSinceConfirm = false;
      this.watchdog.answered();
      if (result === 'routed') this.owner.confirmed(call);
      else if (result === 'unroutable') this.owner.listener.unroutable(call);
      else this.#nacked(call, channel);
      if (this.#replaceTimer && this.#unconfirmed.size === 0) void channel.close();
    };
    try {
      this.#paused = !this.#packer?.publish(this.exchange, call.route.routingKey, request, confirm);
    } catch (cause) {
      this.#unconfirmed.remove(node);
      const failure =
        cause instanceof Failure
          ? cause
          : new Failure('INVALID_REQUEST', `the request cannot be sent: ${messageOf(cause)}`, { cause });
      return void call.settle(failure);
    }
    call.published();
    this.#hasPublishedSinceConfirm = true;
    this.watchdog.expect();
    if (this.#exchangeAccepted) return;
    // This was the channel's first request. The rest wait until a round trip shows that the channel is still open.
    this.#paused = true;
    this.#packer?.flush();
    channel.sync().then(() => channel === this.#channel && this.#resume(), ignore);
  }

  #resume(): void {
    this.#exchangeAccepted = true;
    this.#paused = false;
    this.flush();
  }

  /**
   * A channel that first publishes to a quorum queue during a leader election can get nacks for ever (seen on RabbitMQ
   * 3.10). So a channel that gets a nack is replaced, once its other requests are confirmed.
   */
  #nacked(call: Call, channel: Channel): void {
    this.owner.listener.nacked(call);
    if (this.owner.directReplies || performance.now() - this.#openedAt < REPLACE_AFTER) return;
    this.#replaceTimer ??= setTimeout(() => void channel.close(), REPLACE_AFTER).unref();
  }

  /** Fails a call whose latest copy is known to have reached no queue. */
  #failUndelivered(call: Call, failure: Failure): void {
    call.returned();
    call.settle(failure);
  }

  #closed(error: BrokerError | undefined): void {
    const unconfirmed = this.#unconfirmed.values();
    this.#unconfirmed.clear();
    this.watchdog.answered();
    clearTimeout(this.#replaceTimer);
    this.#channel = this.#replaceTimer = undefined;
    if (isBrokerError(error, ACCESS_REFUSED, NOT_FOUND, PRECONDITION_FAILED)) this.#handleRefusal(error, unconfirmed);
    else for (const call of unconfirmed) this.owner.listener.unconfirmed(call);
    if (this.owner.directReplies) {
      this.owner.listener.repliesLost(
        "the channel was lost, and with it replies: 'direct'",
        ({ route }) => route.exchange === this.exchange,
      );
    }
    this.owner.changed();
  }

  /**
   * Handles a channel that the broker closed because it refused one request. The broker accepted the requests published
   * before the refused request, and discarded those published after it.
   */
  #handleRefusal(error: BrokerError, unconfirmed: Call[]): void {
    const limit = this.owner.link.learnFrom(error);
    const failure = limit
      ? overBrokerLimit(limit)
      : new Failure('NO_ROUTE', `check the exchange and the user's permissions: ${error.message}`, { cause: error });
    const wasRefused = ({ size, route }: Call): boolean =>
      limit ? size > limit : error.message.includes(`access to topic '${route.routingKey}' in exchange`);
    const index = unconfirmed.findIndex(wasRefused);

    if (index === -1) {
      // The broker refused the exchange itself. A request is known to be undelivered only if it was the only
      // unconfirmed one.
      if (unconfirmed.length === 1) this.#failUndelivered(unconfirmed[0] as Call, failure);
      for (const call of unconfirmed) call.settle(failure);
      if (error.code !== PRECONDITION_FAILED) this.failWaiting(failure);
      return;
    }
    // The confirms of the earlier requests will never come.
    for (const call of unconfirmed.slice(0, index)) call.handler.confirmLost?.(call);
    const discarded = unconfirmed.slice(index + 1).filter((call) => !call.ended);
    for (const call of discarded) {
      call.returned();
      call.queuedAgain();
    }
    this.waiting = new Set([...discarded, ...this.waiting]);
    this.#failUndelivered(unconfirmed[index] as Call, failure);
  }
}

function overBrokerLimit(limit: number): Failure {
  return new Failure('TOO_LARGE', `the body is larger than the broker's max_message_size (${limit})`);
}
