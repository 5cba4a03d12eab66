import { RateLimiterMemory } from 'rate-limiter-flexible';
import type { Count } from './shared-counts.js';

export const MAX_CLIENTS = 50_000;

/** Counts each client's requests in this process. Beyond `MAX_CLIENTS`, the oldest count is dropped. */
export class LocalCount {
  readonly #limiter: RateLimiterMemory;
  /** A ring buffer of the most recently started intervals, kept because RateLimiterMemory has no size limit. */
  readonly #intervals: { client: string; endsAt: number }[] = [];
  #next = 0;

  constructor(limit: number, interval: number) {
    this.#limiter = new RateLimiterMemory({ points: limit, duration: interval / 1000, keyPrefix: '' });
  }

  async add(client: string): Promise<Count> {
    const now = Date.now();
    const count = await this.#limiter.penalty(client);
    if (count.isFirstInDuration) {
      const oldest = this.#intervals[this.#next];
      // An interval that has ended needs no eviction: its client has no count, or a newer one elsewhere in the ring.
      if (oldest && oldest.endsAt > now) void this.#limiter.delete(oldest.client);
      this.#intervals[this.#next] = { client, endsAt: now + count.msBeforeNext };
      this.#next = (this.#next + 1) % MAX_CLIENTS;
    }
    return [count.consumedPoints, count.msBeforeNext];
  }
}
