import { Emitter } from '../../base/events.js';
import { ignore } from '../../base/time.js';
import { Acks } from '../../transport/acks.js';
import type { Link } from '../../transport/link.js';
import type { Packer } from '../../transport/packs/packer.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import { BrokerError, type Channel, type Delivery, isBrokerError, NOT_FOUND } from '../../transport/transport.js';
import { Watchdog } from '../../transport/watchdog.js';
import { EMPTY } from '../../wire/body.js';
import type { Message } from '../../wire/message.js';
import type { Job } from '../job.js';
import { PackOffer, replyPacker, returnUnlessStarted, unpackRequests } from './packing.js';
import { publishReply } from './publish-reply.js';
import { declare, type Topology } from './topology.js';

export interface SubscriptionListener {
  /** Resolves when the worker is ready to start consuming. */
  prepared(): Promise<unknown>;
  receive(request: Delivery, acks: Acks): void;
  /** How many requests wait to start. */
  waiting(): number;
  /** Drops these requests from the waiting list if none of them has started. Returns whether it dropped them. */
  withdraw(requests: Delivery[]): boolean;
}

/** Acks are batched for this many ms, so a worker that dies this soon after a reply may cause a redelivery. */
const ACK_DELAY = 2;

/** Some hosted brokers allow ten consumers on a channel, and one more is needed while the first is being replaced. */
const MAX_CONSUMERS = 9;

interface Consumer {
  prefetch: number;
  stop(): Promise<void>;
}

/** Consumes one queue and sends the replies. It subscribes again whenever its channel is lost. */
export class Subscription extends Emitter<{ change: undefined }> {
  /** Why the last try to consume failed. */
  error: Error | undefined;
  readonly #recovering: RecoveringChannel;
  readonly #watchdog: Watchdog;
  #acks: Acks | undefined;
  /** The first consumer has the handler's prefetch. Any other consumers exist for `allowExtra`. */
  #consumers: Consumer[] = [];
  #extra = 0;
  /** The tag of the first delivery to the current main consumer, `#consumers[0]`. */
  #firstTag = Infinity;
  #mustReplace = false;
  #wanted = true;
  #adjusting: Promise<void> = Promise.resolve();
  #packer: Packer | undefined;
  /** The items and progress reports that each job sent after an event-loop stall, which the broker may have missed. */
  readonly unsentItems = new WeakMap<Job, Message[]>();
  readonly #packOffer: PackOffer | undefined;

  constructor(
    private readonly link: Link,
    private readonly topology: Topology,
    private readonly prefetch: number,
    private readonly listener: SubscriptionListener,
  ) {
    super(link.logger);
    if (topology.pack) this.#packOffer = new PackOffer(topology.queue, prefetch);
    link.on('survived', () => this.flush());
    this.#recovering = new RecoveringChannel(link, {
      setup: (channel) => this.#attach(channel),
      onUp: () => {
        this.error = undefined;
        topology.refusals = [];
        void this.want(this.#wanted);
        this.emit('change', undefined);
      },
      onDown: (error) => this.#lost(error),
    });
    // A reply to a queue on a frozen node blocks its channel for over a minute, and a new channel works at once.
    this.#watchdog = new Watchdog(link, {
      subject: `on the channel of ${JSON.stringify(topology.queue)}`,
      probe: () => this.#recovering.channel?.sync(),
      onChange: () => this.#watchdog.problem && this.#recovering.replace(new Error('its channel is being replaced')),
    });
  }

  get up(): boolean {
    return this.#recovering.channel !== undefined;
  }

  /** The channel of the latest deliveries, if it is open. Deliveries can begin before `up` is true. */
  get channel(): Channel | undefined {
    return this.#acks?.channel.open ? this.#acks.channel : undefined;
  }

  /** Resolves once the broker has confirmed every consume and cancel that has been asked for so far. */
  get adjusted(): Promise<void> {
    return this.#adjusting;
  }

  /**
   * Takes at least this many deliveries beyond the prefetch. RabbitMQ fixes a consumer's prefetch when the consumer
   * starts, so taking more deliveries needs another consumer.
   */
  allowExtra(deliveries: number): void {
    if (deliveries === this.#extra) return;
    this.#extra = deliveries;
    void this.want(this.#wanted);
  }

  /**
   * Frees the prefetch slot of a request that stays unacked. RabbitMQ counts the prefetch per consumer, so this
   * replaces the consumer with a new consumer that has no unacked deliveries.
   */
  setAside({ acks, request }: Job): void {
    if (acks !== this.#acks || request.tag < this.#firstTag) return;
    this.#firstTag = Infinity;
    this.#mustReplace = true;
    void this.want(this.#wanted);
  }

  /** Starts or stops deliveries. Resolves once the broker has confirmed the change. */
  want(wanted: boolean): Promise<void> {
    this.#wanted = wanted;
    // The error can be ignored: a failure closes the channel, and the next channel is set up according to `#wanted`.
    this.#adjusting = this.#adjusting.then(() => this.#adjust()).catch(ignore);
    return this.#adjusting;
  }

  /** Publishes a reply on the request's own channel, so that the broker sees the reply before the ack. */
  send(job: Job, replyTo: string, reply: Message): void {
    this.#packOffer?.addTo(reply, job, replyTo);
    if (job.finished) job.reply = reply;
    else if (!this.link.verify()) this.unsentItems.set(job, [...(this.unsentItems.get(job) ?? []), reply]);
    else this.unsentItems.delete(job);
    // If the request's channel is lost, items and reports use the current channel, and `Runs` sends the last reply.
    const channel = job.acks.channel.open || job.finished ? job.acks.channel : this.channel;
    if (!channel?.open) return;
    this.#watchdog.expect();
    publishReply(this.#packer?.channel === channel ? this.#packer : channel, { job, replyTo, reply }, this.link.logger);
  }

  /** Writes the batched replies and acks to the channel now. */
  flush(): void {
    this.#acks?.flush();
  }

  /** Closes the channel, so the broker requeues every delivery that is still unacked. */
  async close(): Promise<void> {
    this.flush();
    await this.#recovering.release()?.close();
  }

  async #attach(channel: Channel): Promise<void> {
    const packer = replyPacker(this.link, channel);
    this.#packer = packer;
    // Test the permission to publish. Without that permission, each reply would close the channel, and its request
    // would be redelivered and run again for ever.
    channel.publish('', '', { body: EMPTY });
    await channel.sync();
    await declare(this.link, channel, this.topology);
    await this.listener.prepared();
    // The broker may answer a declaration after this attempt timed out, when a newer channel is already consuming.
    if (!channel.open) throw new Error('the channel was closed');
    this.#acks = new Acks(channel, this.prefetch, ACK_DELAY, () => {
      packer.flush();
      // Hold acks back after an event-loop stall: on a connection that may be dead, nobody could tell if they arrived.
      return this.link.verify();
    });
    this.#consumers = [];
    if (this.#wanted) await this.#consume(this.#acks, this.#consumers);
  }

  async #adjust(): Promise<void> {
    const [acks, consumers] = [this.#acks, this.#consumers];
    while (this.up && acks?.channel.open) {
      const extra = consumers.slice(1).reduce((sum, { prefetch }) => sum + prefetch, 0);
      const last = consumers.at(-1);
      const isLastSpare = !this.#wanted || (consumers.length > 1 && extra - (last?.prefetch ?? 0) >= this.#extra);
      if (last && isLastSpare) await consumers.pop()?.stop();
      else if (!this.#wanted) break;
      else if (!last) await this.#consume(acks, consumers);
      else if (extra >= this.#extra || consumers.length === MAX_CONSUMERS) break;
      // Each new consumer at least doubles the extra prefetch, so a few consumers are enough.
      else await this.#consume(acks, consumers, Math.max(this.#extra - extra, extra));
    }
    if (!this.#mustReplace || !acks?.channel.open || consumers.length === 0) return;
    this.#mustReplace = false;
    // Start the new consumer first, because an auto-delete queue is deleted when its last consumer is cancelled.
    const fresh: typeof consumers = [];
    await this.#consume(acks, fresh);
    await consumers.splice(0, 1, ...fresh)[0]?.stop();
  }

  async #consume(acks: Acks, consumers: Consumer[], prefetch = this.prefetch): Promise<void> {
    let isFirst = consumers.length === 0;
    const stop = await acks.channel.consume(this.topology.queue, { prefetch }, (delivery) => {
      this.#watchdog.answered();
      if (isFirst) this.#firstTag = delivery.tag;
      isFirst = false;
      const requests = unpackRequests(delivery, this.prefetch);
      acks.delivered(delivery.tag, requests?.length);
      if (!requests) return void this.listener.receive(delivery, acks);
      for (const request of requests) this.listener.receive(request, acks);
      // With a concurrency of 1, a pack is never returned to its bridge, because resending would change the order.
      if (this.prefetch > 1 && this.listener.waiting() >= requests.length)
        returnUnlessStarted(delivery, acks, () => this.listener.withdraw(requests));
    });
    consumers.push({ prefetch, stop });
  }

  #lost(cause: Error | undefined): void {
    const { queue, refusals } = this.topology;
    this.#watchdog.answered();
    const error =
      isBrokerError(cause, NOT_FOUND) && refusals.length > 0
        ? new BrokerError(NOT_FOUND, `${cause.message}, after a declaration was refused: ${refusals.join('; ')}`)
        : cause;
    if (error && error.message !== this.error?.message) {
      this.link.logger.warn({ queue }, `Cannot consume ${JSON.stringify(queue)}: ${error.message}`);
    }
    this.error = error;
    this.emit('change', undefined);
  }
}
