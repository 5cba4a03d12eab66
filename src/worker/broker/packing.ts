import type { Acks } from '../../transport/acks.js';
import type { Link } from '../../transport/link.js';
import { decodePack, encodePack, LARGEST_PACK, MAX_PACK_ITEMS, readsPacks } from '../../transport/packs/format.js';
import { Packer } from '../../transport/packs/packer.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { type Message, REPLY, REQUEST } from '../../wire/message.js';
import { encodeFailure, NO_ROOM } from '../../wire/reply.js';
import type { Job } from '../job.js';

/** A pack may take at most this share of the concurrency, so that several workers can share a burst. */
const SHARE_OF_CONCURRENCY = 1 / 4;
/** A pack's requests may add up to this many milliseconds in the worker, so a slow or busy handler gets few or none. */
const WORK_PER_PACK = 100;
/** Each bridge is told the size again after this many milliseconds. */
const TELL_EVERY = 100;

/** Packs the replies to bridges that can read packs. */
export function replyPacker(link: Link, channel: Channel): Packer {
  return new Packer(channel, {
    limitFor: (replyTo) => (readsPacks(replyTo) && link.maxMessageBytes >= LARGEST_PACK ? MAX_PACK_ITEMS : 0),
    toPack: (replies) => encodePack(replies, REPLY.pack),
  });
}

/**
 * Returns `undefined` for a delivery that is to be taken whole. A pack that is taken whole gets a 400 and runs nothing,
 * since its body is not the JSON that it claims to be, and its bridge then sends the requests again singly.
 */
export function unpackRequests(delivery: Delivery, concurrency: number): Delivery[] | undefined {
  const requests = decodePack(delivery, REQUEST.pack);
  if (!requests || requests.length <= concurrency) return requests;
  // The pack was made for a worker with more room, and its requests would wait here while that worker is idle. It is
  // kept all the same if sending it again would upset the order.
  return concurrency === 1 || !mayReturn(delivery) ? requests : undefined;
}

/**
 * The prefetch counts packs, so a worker whose handler has become slow can be sent far more requests than it can start.
 * This gives a pack back to its bridge if none of its requests starts soon. The bridge then sends them singly.
 */
export function returnUnlessStarted(pack: Delivery, acks: Acks, withdraw: () => boolean): void {
  const { correlationId, replyTo, tag } = pack;
  if (!replyTo || !mayReturn(pack)) return;
  const giveBack = (): void => {
    if (!acks.channel.open || !withdraw()) return;
    acks.channel.publish('', replyTo, { ...encodeFailure(NO_ROOM), correlationId });
    // The pack now counts as one request, so that finishing it once acks it.
    acks.delivered(tag);
    acks.finished(tag);
  };
  setTimeout(giveBack, WORK_PER_PACK).unref();
}

/** Sending a pack's requests again would hide a redelivery or undo a dead-lettering. */
const mayReturn = ({ redelivered, expiration }: Delivery): boolean => !redelivered && expiration !== undefined;

/** For a handler with `pack: true`: tells bridges, on its replies, how many requests a pack may hold. */
export class PackOffer {
  /** The average time from a request's delivery to its reply. */
  #latency: number | undefined;
  readonly #told = new Set<string>();
  #toldAt = 0;

  constructor(
    private readonly queue: string,
    private readonly concurrency: number,
  ) {}

  addTo(reply: Message, job: Job, replyTo: string): void {
    if (!job.finished || !readsPacks(replyTo)) return;
    const now = performance.now();
    const latency = now - job.arrivedAt;
    this.#latency = this.#latency === undefined ? latency : this.#latency + (latency - this.#latency) / 32;
    if (now - this.#toldAt > TELL_EVERY) {
      this.#told.clear();
      this.#toldAt = now;
    }
    if (this.#told.has(replyTo)) return;
    this.#told.add(replyTo);
    const size = Math.min(MAX_PACK_ITEMS, this.concurrency * SHARE_OF_CONCURRENCY, WORK_PER_PACK / this.#latency);
    reply.headers = { ...reply.headers, [REPLY.takesPacks]: `${Math.max(1, Math.floor(size))} ${this.queue}` };
  }
}
