import { inNextTick } from '../base/turns.js';
import type { Channel } from './transport.js';

/** Sends one channel's acks in batches: the broker spends as much on an ack as on a message. */
export class Acks {
  /** How many of each delivery's requests are unfinished, in order of delivery. A pack holds several. */
  readonly #unfinished = new Map<number, number>();
  /** Finished and not acked. */
  #finished: number[] = [];
  /** The deliveries that are rejected in place of their ack. */
  readonly #rejected = new Set<number>();
  #timer: NodeJS.Timeout | undefined;
  #flushScheduled = false;

  /**
   * @param window the consumer's prefetch; acks go at once when half of it is used, so they never hold up work
   * @param delay how long an ack may wait otherwise
   */
  constructor(
    readonly channel: Channel,
    private readonly window: number,
    private readonly delay: number,
    /** Publishes whatever must reach the broker before the acks do. If it returns false, they wait for the next flush. */
    private readonly beforeAck?: () => boolean,
  ) {}

  delivered(tag: number, requests = 1): void {
    this.#unfinished.set(tag, requests);
  }

  finished(tag: number): void {
    const left = (this.#unfinished.get(tag) ?? 1) - 1;
    if (left > 0) return void this.#unfinished.set(tag, left);
    this.#unfinished.delete(tag);
    this.#finished.push(tag);
    if (this.#flushScheduled) return;
    if ((this.#finished.length + this.#unfinished.size) * 2 >= this.window) {
      this.#flushScheduled = true;
      inNextTick(this.flush);
    } else this.#timer ??= setTimeout(this.flush, this.delay).unref();
  }

  /** Has the queue dead-letter the delivery once it has finished. */
  reject(tag: number): void {
    this.#rejected.add(tag);
  }

  /** Whether a request of this delivery has yet to finish. */
  isUnfinished(tag: number): boolean {
    return this.#unfinished.has(tag);
  }

  isSent(tag: number): boolean {
    return !this.#unfinished.has(tag) && !this.#finished.includes(tag);
  }

  readonly flush = (): void => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#flushScheduled = false;
    if (this.beforeAck?.() === false) return;
    // A `multiple` ack covers every earlier tag, finished or not, so it stops short of the oldest unfinished one.
    const [oldestUnfinished = Infinity] = this.#unfinished.keys();
    let prefixEnd = 0;
    for (const tag of this.#finished) {
      if (this.#rejected.size > 0 && this.#rejected.delete(tag)) this.channel.reject(tag);
      else if (tag > oldestUnfinished) this.channel.ack(tag, false);
      else if (tag > prefixEnd) prefixEnd = tag;
    }
    if (prefixEnd > 0) this.channel.ack(prefixEnd, true);
    this.#finished = [];
  };
}
