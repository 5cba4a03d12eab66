import { RateLimiterMemory } from 'rate-limiter-flexible';
import type { Count } from './shared-counts.js';

export const MAX_CLIENTS = 50_000;

/** Counts each client's requests in this process. With too many clients, the count that began first is forgotten. */
export class LocalCount {
  readonly #limiter: RateLimiterMemory;
  /** A ring of the latest intervals to have begun. The limiter has no bound of its own. */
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
      // If that interval is over, its client has no count, or a newer one with its own place in the ring.
      if (oldest && oldest.endsAt > now) void this.#limiter.delete(oldest.client);
      this.#intervals[this.#next] = { client, endsAt: now + count.msBeforeNext };
      this.#next = (this.#next + 1) % MAX_CLIENTS;
    }
    return [count.consumedPoints, count.msBeforeNext];
  }
}
