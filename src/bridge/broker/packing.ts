import { ExpiringMap } from '../../stash/expiring-map.js';
import { decodePack, encodePack, LARGEST_PACK, MAX_PACK_ITEMS } from '../../transport/packs/format.js';
import { Packer, type PackRules } from '../../transport/packs/packer.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { type Message, REPLY, REQUEST } from '../../wire/message.js';
import { NO_ROOM, OUTCOME_UNKNOWN } from '../../wire/reply.js';

/** A worker offers, in a reply header, to accept packs (many requests in one message). An offer lasts this many ms. */
const OFFER_LASTS = 10_000;
/** The smallest pack size that a queue's workers offer wins, until it has not been repeated for this many ms. */
const SMALLEST_WINS_FOR = 1000;
/** After a worker has refused a pack, no packs are sent to its queue for this many milliseconds. */
const REFUSAL_LASTS = 30_000;
/** A pack holds at most this share of the pending calls, or the bridge and the worker would take turns being idle. */
const SHARE_OF_PENDING = 1 / 2;
const SMALL_PACK = 8;
const MAX_OFFERS = 1000;
const MAX_UNANSWERED = 4096;
const PACK_SUFFIX = '.pack';

/** What the packing layer needs of the bridge. */
export interface PackingOwner {
  maxMessageBytes(): number;
  pending(): number;
  isPending(request: Message): boolean;
  receive(reply: Delivery): void;
  /** Resends one request of a refused pack, unless the request's call has ended. */
  resend(request: Message): void;
}

interface SentPack {
  /** The first request's id. */
  readonly id: string;
  readonly queue: string;
  readonly requests: Message[];
}

/** Packs the requests for queues whose workers have offered to take packs, and unpacks replies. */
export class Packing implements PackRules {
  readonly #offers = new Map<string, { size: number; firmUntil: number; until: number }>();
  /** A pack is kept until all its calls end, since a partly answered pack can still be redelivered and refused. */
  readonly #unanswered = new ExpiringMap<SentPack>(undefined, { unref: true });
  #deliveriesSinceSweep = 0;

  constructor(private readonly owner: PackingOwner) {}

  over(channel: Channel): Packer {
    return new Packer(channel, this);
  }

  limitFor(queue: string): number {
    const offer = this.#offers.get(queue);
    if (!offer || this.#unanswered.size >= MAX_UNANSWERED || this.owner.maxMessageBytes() < LARGEST_PACK) return 0;
    if (performance.now() < offer.until)
      return Math.min(offer.size, Math.max(SMALL_PACK, this.owner.pending() * SHARE_OF_PENDING));
    this.#offers.delete(queue);
    return 0;
  }

  toPack(requests: Message[], queue: string): Message {
    const { correlationId: id = '', replyTo } = requests[0] as Message;
    const ttl = requests.reduce((longest, { expiration }) => Math.max(longest, Number(expiration)), 0);
    this.#unanswered.take(id);
    // Round the TTL up to whole seconds, so that many packs share one timer.
    this.#unanswered.add(id, { id, queue, requests }, Math.ceil(ttl / 1000) * 1000);
    const pack = encodePack(requests, REQUEST.pack);
    pack.correlationId = id + PACK_SUFFIX;
    pack.replyTo = replyTo;
    pack.expiration = String(ttl);
    return pack;
  }

  /** Unpacks a delivery into replies. A malformed pack is passed on whole, matches no call, and is dropped. */
  receive(delivery: Delivery): void {
    const replies = decodePack(delivery, REPLY.pack);
    if (!replies) this.#receiveOne(delivery);
    else for (const reply of replies) this.#receiveOne(reply);
    // A sweep visits all n packs, so it runs once in n deliveries. The cost per delivery is then constant.
    if (this.#unanswered.size > 0 && ++this.#deliveriesSinceSweep >= this.#unanswered.size) this.#sweep();
  }

  /** Forgets the packs whose calls have all ended. */
  #sweep(): void {
    this.#deliveriesSinceSweep = 0;
    for (const { id, requests } of this.#unanswered.values()) {
      while (requests.length > 0 && !this.owner.isPending(requests.at(-1) as Message)) requests.pop();
      if (requests.length === 0) this.#unanswered.take(id);
    }
  }

  #receiveOne(reply: Delivery): void {
    const offer = reply.headers?.[REPLY.takesPacks];
    if (typeof offer === 'string') this.#noteOffer(offer);
    const id = reply.correlationId;
    if (this.#unanswered.size > 0 && id?.endsWith(PACK_SUFFIX)) {
      const refused = this.#unanswered.take(id.slice(0, -PACK_SUFFIX.length));
      if (refused) return void this.#refused(refused.queue, refused.requests, reply);
    }
    this.owner.receive(reply);
  }

  #noteOffer(offer: string): void {
    const space = offer.indexOf(' ');
    const [size, queue] = [Math.min(Number(offer.slice(0, space)), MAX_PACK_ITEMS), offer.slice(space + 1)];
    const known = this.#offers.get(queue);
    const now = performance.now();
    if (space === -1 || !(size >= 1) || (known && size > known.size && now < known.firmUntil)) return;
    if (!known && this.#offers.size >= MAX_OFFERS) this.#offers.clear();
    const firmUntil = Math.max(now + SMALLEST_WINS_FOR, known?.firmUntil ?? 0);
    this.#offers.set(queue, { size, firmUntil, until: Math.max(now + OFFER_LASTS, firmUntil) });
  }

  /** Handles a worker's refusal of a whole pack: it cannot read the pack, has no room, or will not run a redelivery. */
  #refused(queue: string, requests: Message[], reply: Delivery): void {
    // After `NO_ROOM`, pause packing only briefly, because the worker's next offers show when it has room again.
    const until =
      performance.now() + (reply.headers?.[REPLY.status] === NO_ROOM.status ? SMALLEST_WINS_FOR : REFUSAL_LASTS);
    this.#offers.set(queue, { size: 1, firmUntil: until, until });
    // A worker with `runRedelivered: false` refuses a redelivered pack unread, and its requests must not run again.
    const mayHaveRun =
      reply.headers?.[REPLY.status] === OUTCOME_UNKNOWN.status && reply.body.includes(OUTCOME_UNKNOWN.code);
    for (const request of requests) {
      if (!this.owner.isPending(request)) continue;
      if (mayHaveRun) this.owner.receive({ ...reply, correlationId: request.correlationId });
      else this.owner.resend(request);
    }
  }
}
