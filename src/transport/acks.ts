import { inNextTick } from '../base/turns.js';
import type { Channel } from './transport.js';

/** Sends one channel's acks in batches, because an ack costs the broker as much work as a message does. */
export class Acks {
  /** The number of unfinished requests by delivery tag, oldest tag first. A pack is one delivery with several. */
  readonly #unfinished = new Map<number, number>();
  /** The tags of deliveries that have finished and have not been acked yet. */
  #finished: number[] = [];
  /** The tags of deliveries that will be rejected instead of acked. */
  readonly #rejected = new Set<number>();
  #timer: NodeJS.Timeout | undefined;
  #flushScheduled = false;

  /**
   * @param window the consumer's prefetch; acks are sent at once when half of it is in use, so they never delay work
   * @param delay how many milliseconds an ack may wait while less of the prefetch is in use
   */
  constructor(
    readonly channel: Channel,
    private readonly window: number,
    private readonly delay: number,
    /** Publishes whatever must reach the broker before the acks. Returning false holds the acks for the next flush. */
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

  /** Marks the delivery to be rejected once it has finished, so that the queue dead-letters it. */
  reject(tag: number): void {
    this.#rejected.add(tag);
  }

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
