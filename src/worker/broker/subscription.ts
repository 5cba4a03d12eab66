import { ignore } from '../../base/time.js';
import { Acks } from '../../transport/acks.js';
import type { Link } from '../../transport/link.js';
import type { Packer } from '../../transport/packs/packer.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { EMPTY } from '../../wire/body.js';
import type { Message } from '../../wire/message.js';
import type { Job } from '../job.js';
import { KeptReplies } from './kept-replies.js';
import { PackOffer, replyPacker, unpackRequests } from './packing.js';
import { publishReply } from './publish-reply.js';
import { declare, type Topology } from './topology.js';

export interface SubscriptionListener {
  /** Resolves when the worker is ready to start consuming. */
  prepared(): Promise<unknown>;
  receive(request: Delivery, acks: Acks): void;
  changed(): void;
}

/** Decides whether a redelivered request runs again, and follows the runs whose acks may be lost. */
export interface RerunGuard {
  /** Calls `start`, now or later, unless another run answers the request. */
  admit(queue: string, request: Delivery, acks: Acks, start: () => void): void;
  /** Whether the job's request may not run again, so that its reply must not be lost. */
  tracks(job: Job): boolean;
  /** `arrived` resolves to whether the job's last reply reached the broker. */
  replying(job: Job, arrived: Promise<boolean>): void;
  channelLost(): void;
}

/** A worker that dies within this many milliseconds of a reply may have that request redelivered. */
const ACK_DELAY = 2;

/** Consumes one queue and sends the replies. It subscribes again whenever its channel is lost. */
export class Subscription {
  /** Why the last try to consume failed. */
  error: Error | undefined;
  /** Set by the worker, before any delivery. */
  guard: RerunGuard | undefined;
  readonly #recovering: RecoveringChannel;
  #acks: Acks | undefined;
  #stopConsumer: (() => Promise<void>) | undefined;
  #wanted = true;
  #adjusting: Promise<void> = Promise.resolve();
  /** The newest channel. It takes replies while it is still being set up. */
  #channel: Channel | undefined;
  #packer: Packer | undefined;
  readonly #packOffer: PackOffer | undefined;
  readonly #kept: KeptReplies;

  constructor(
    private readonly link: Link,
    private readonly topology: Topology,
    private readonly prefetch: number,
    private readonly listener: SubscriptionListener,
  ) {
    if (topology.pack) this.#packOffer = new PackOffer(topology.queue, prefetch);
    this.#kept = new KeptReplies(link.logger);
    this.#recovering = new RecoveringChannel(link, {
      setup: (channel) => this.#attach(channel),
      onUp: () => {
        this.error = undefined;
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
    const newest = this.#channel?.open ? this.#channel : undefined;
    const channel = job.acks.channel.open ? job.acks.channel : newest;
    this.#packOffer?.addTo(reply, job, replyTo);
    const outgoing = { job, replyTo, reply };
    const inDoubt = this.link.inDoubt();
    if (job.finished && this.guard?.tracks(job)) this.guard.replying(job, this.#kept.send(outgoing, channel));
    else if (channel && !inDoubt)
      publishReply(this.#packer?.channel === channel ? this.#packer : channel, outgoing, this.link.logger);
    // The request will be redelivered, so a reply dropped here is made again.
    else if (channel || this.#kept.size < this.prefetch) void this.#kept.send(outgoing, channel);
  }

  /** Whatever is still unacked goes back to the queue. */
  async close(): Promise<void> {
    this.#packer?.flush();
    this.#acks?.flush();
    await this.#recovering.release()?.close();
  }

  async #attach(channel: Channel): Promise<void> {
    // Replies go before any new request is taken, since its handler may block the event loop.
    this.#channel = channel;
    const packer = replyPacker(this.link, channel);
    this.#packer = packer;
    this.#kept.sendAgain(channel);
    // Tests the permission to publish. Without it, each reply would close the channel and its request would run again
    // for ever.
    channel.publish('', '', { body: EMPTY });
    await channel.sync();
    await declare(this.link, channel, this.topology);
    await this.#packOffer?.checkPermission(this.link);
    await this.listener.prepared();
    this.#acks = new Acks(channel, this.prefetch, ACK_DELAY, packer.flush);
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
    this.#stopConsumer = await acks.channel.consume(queue, { prefetch: this.prefetch }, (delivery) => {
      const requests = unpackRequests(delivery, this.prefetch);
      acks.delivered(delivery.tag, requests?.length);
      if (!requests) this.#receive(delivery, acks);
      else for (const request of requests) this.#receive(request, acks);
    });
  }

  #receive(request: Delivery, acks: Acks): void {
    if (request.redelivered && this.guard)
      this.guard.admit(this.topology.queue, request, acks, () => this.listener.receive(request, acks));
    else this.listener.receive(request, acks);
  }

  #lost(error: Error | undefined): void {
    if (error && error.message !== this.error?.message) {
      const { queue } = this.topology;
      this.link.logger.warn({ queue }, `Cannot consume ${JSON.stringify(queue)}: ${error.message}`);
    }
    this.error = error;
    this.guard?.channelLost();
    this.listener.changed();
  }
}
