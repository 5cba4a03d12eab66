import { inNextTick } from '../base/turns.js';
import type { Channel } from './transport.js';

/** Sends one channel's acks in batches: the broker spends as much on an ack as on a message. */
export class Acks {
  /** Delivered and not finished, in order of delivery. */
  readonly #unfinished = new Set<number>();
  /** Finished and not acked. */
  #finished: number[] = [];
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
  ) {}

  delivered(tag: number): void {
    this.#unfinished.add(tag);
  }

  finished(tag: number): void {
    this.#unfinished.delete(tag);
    this.#finished.push(tag);
    if (this.#flushScheduled) return;
    if ((this.#finished.length + this.#unfinished.size) * 2 >= this.window) {
      this.#flushScheduled = true;
      inNextTick(this.flush);
    } else this.#timer ??= setTimeout(this.flush, this.delay).unref();
  }

  readonly flush = (): void => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#flushScheduled = false;
    // A `multiple` ack covers every earlier tag, finished or not, so it stops short of the oldest unfinished one.
    const [oldestUnfinished = Infinity] = this.#unfinished;
    let prefixEnd = 0;
    for (const tag of this.#finished) {
      if (tag > oldestUnfinished) this.channel.ack(tag, false);
      else if (tag > prefixEnd) prefixEnd = tag;
    }
    if (prefixEnd > 0) this.channel.ack(prefixEnd, true);
    this.#finished = [];
  };
}
