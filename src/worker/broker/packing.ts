import { decodePack, encodePack, MAX_PACK_ITEMS, readsPacks } from '../../transport/packs/format.js';
import { Packer, type PackRules } from '../../transport/packs/packer.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { type Message, REPLY, REQUEST } from '../../wire/message.js';
import type { Job } from '../job.js';

/** A pack may take at most this share of the concurrency, so that several workers can share a burst. */
const SHARE_OF_CONCURRENCY = 1 / 4;
/** A pack's requests may add up to this many milliseconds in the worker, so a slow or busy handler gets few or none. */
const WORK_PER_PACK = 100;
/** Each bridge is told the size again after this many milliseconds. */
const TELL_EVERY = 100;

const REPLY_RULES: PackRules = {
  limitFor: (replyTo) => (readsPacks(replyTo) ? MAX_PACK_ITEMS : 0),
  toPack: (replies) => encodePack(replies, REPLY.pack),
};

/** Packs the replies to bridges that can read packs. */
export const replyPacker = (channel: Channel): Packer => new Packer(channel, REPLY_RULES);

/** A malformed pack is left whole. Its body is not the JSON that it claims to be, so it gets a 400 and runs nothing. */
export const unpackRequests = (delivery: Delivery): Delivery[] | undefined => decodePack(delivery, REQUEST.pack);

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
