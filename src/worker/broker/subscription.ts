import { ignore } from '../../base/time.js';
import { Acks } from '../../transport/acks.js';
import type { Link } from '../../transport/link.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { EMPTY } from '../../wire/body.js';
import type { Message } from '../../wire/message.js';
import type { Job } from '../job.js';
import { type OutgoingReply, publishReply } from './publish-reply.js';
import { declare, type Topology } from './topology.js';

export interface SubscriptionListener {
  /** Resolves when the worker is ready to start consuming. */
  prepared(): Promise<unknown>;
  receive(request: Delivery, acks: Acks): void;
  changed(): void;
}

/** A worker that dies within this many milliseconds of a reply may have that request redelivered. */
const ACK_DELAY = 2;

/** Consumes one queue and sends the replies. It subscribes again whenever its channel is lost. */
export class Subscription {
  /** Why the last try to consume failed. */
  error: Error | undefined;
  readonly #recovering: RecoveringChannel;
  #acks: Acks | undefined;
  #stopConsumer: (() => Promise<void>) | undefined;
  #wanted = true;
  #adjusting: Promise<void> = Promise.resolve();
  /** Replies that were finished while no channel was open. */
  #unsent: OutgoingReply[] = [];

  constructor(
    private readonly link: Link,
    private readonly topology: Topology,
    private readonly prefetch: number,
    private readonly listener: SubscriptionListener,
  ) {
    this.#recovering = new RecoveringChannel(link, {
      setup: (channel) => this.#attach(channel),
      onUp: (channel) => {
        this.error = undefined;
        for (const unsent of this.#unsent.splice(0)) publishReply(channel, unsent, link.logger);
        void this.want(this.#wanted);
        listener.changed();
      },
      onDown: (error) => this.#lost(error),
    });
  }

  get up(): boolean {
    return this.#recovering.channel !== undefined;
  }

  /** Starts or stops deliveries. Resolves once the broker has confirmed the change. */
  want(wanted: boolean): Promise<void> {
    this.#wanted = wanted;
    // A failure closes the channel, and the next one is set up as wanted.
    this.#adjusting = this.#adjusting.then(() => this.#adjust()).catch(ignore);
    return this.#adjusting;
  }

  /** Publishes a reply, on the request's own channel if possible, so that the broker sees the reply before the ack. */
  send(job: Job, replyTo: string, reply: Message): void {
    const channel = job.acks.channel.open ? job.acks.channel : this.#recovering.channel;
    if (channel?.open) publishReply(channel, { job, replyTo, reply }, this.link.logger);
    // The request will be redelivered, so a reply dropped here is made again.
    else if (this.#unsent.length < this.prefetch) this.#unsent.push({ job, replyTo, reply });
  }

  /** Whatever is still unacked goes back to the queue. */
  async close(): Promise<void> {
    this.#acks?.flush();
    await this.#recovering.release()?.close();
  }

  async #attach(channel: Channel): Promise<void> {
    // Tests the permission to publish. Without it, each reply would close the channel and its request would run again
    // for ever.
    channel.publish('', '', { body: EMPTY });
    await channel.sync();
    await declare(this.link, channel, this.topology);
    await this.listener.prepared();
    this.#acks = new Acks(channel, this.prefetch, ACK_DELAY);
    this.#stopConsumer = undefined;
    if (this.#wanted) await this.#consume(this.#acks);
  }

  async #adjust(): Promise<void> {
    const stop = this.#stopConsumer;
    if (!this.up || !this.#acks || this.#wanted === (stop !== undefined)) return;
    this.#stopConsumer = undefined;
    await (stop ? stop() : this.#consume(this.#acks));
  }

  async #consume(acks: Acks): Promise<void> {
    const { queue } = this.topology;
    this.#stopConsumer = await acks.channel.consume(queue, { prefetch: this.prefetch }, (request) => {
      acks.delivered(request.tag);
      this.listener.receive(request, acks);
    });
  }

  #lost(error: Error | undefined): void {
    if (error && error.message !== this.error?.message) {
      const { queue } = this.topology;
      this.link.logger.warn({ queue }, `Cannot consume ${JSON.stringify(queue)}: ${error.message}`);
    }
    this.error = error;
    this.listener.changed();
  }
}
