import type { Acks } from '../../transport/acks.js';
import type { Link } from '../../transport/link.js';
import { decodePack, encodePack, LARGEST_PACK, MAX_PACK_ITEMS, readsPacks } from '../../transport/packs/format.js';
import { Packer } from '../../transport/packs/packer.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { type Message, REPLY, REQUEST } from '../../wire/message.js';
import { encodeFailure, NO_ROOM } from '../../wire/reply.js';
import type { Job } from '../job.js';

/** A pack may hold at most this fraction of the concurrency, so that a burst is spread over several workers. */
const SHARE_OF_CONCURRENCY = 1 / 4;
/** A pack's requests may total this many ms in the worker, so a slow or busy handler gets small packs or none. */
const WORK_PER_PACK = 100;
/** Each bridge is told the pack size again after this many milliseconds. */
const TELL_EVERY = 100;

/** Packs the replies to bridges that can read packs. */
export function replyPacker(link: Link, channel: Channel): Packer {
  return new Packer(channel, {
    limitFor: (replyTo) => (readsPacks(replyTo) && link.maxMessageBytes >= LARGEST_PACK ? MAX_PACK_ITEMS : 0),
    toPack: (replies) => encodePack(replies, REPLY.pack),
  });
}

/**
 * Splits a pack into its requests, or returns `undefined` to have the delivery handled as a single request. A pack that
 * is handled that way runs nothing and gets a 400, because its body is not the JSON that its content type claims. Its
 * bridge then resends the requests one by one.
 */
export function unpackRequests(delivery: Delivery, concurrency: number): Delivery[] | undefined {
  const requests = decodePack(delivery, REQUEST.pack);
  if (!requests || requests.length <= concurrency) return requests;
  // The pack was sized for a worker with a higher concurrency, and its requests would wait here while that worker is
  // idle. So refuse the pack, unless resending would break the order of a concurrency of 1 or `mayReturn` forbids it.
  return concurrency === 1 || !mayReturn(delivery) ? requests : undefined;
}

/**
 * The prefetch counts packs, not requests, so a worker whose handler has slowed can be sent far more than it can start.
 * This returns a pack to its bridge if none of its requests starts soon. The bridge then resends them one by one.
 */
export function returnUnlessStarted(pack: Delivery, acks: Acks, withdraw: () => boolean): void {
  const { correlationId, replyTo, tag } = pack;
  if (!replyTo || !mayReturn(pack)) return;
  const giveBack = (): void => {
    if (!acks.channel.open || !withdraw()) return;
    acks.channel.publish('', replyTo, { ...encodeFailure(NO_ROOM), correlationId });
    // Register the pack as a single request, so that one call to `finished` acks it.
    acks.delivered(tag);
    acks.finished(tag);
  };
  setTimeout(giveBack, WORK_PER_PACK).unref();
}

/** A redelivered or dead-lettered pack is not returned, as resending would hide the redelivery or dead-lettering. */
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
