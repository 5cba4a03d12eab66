import { shared } from '../base/copies.js';
import type { BridgeCore } from '../bridge/core.js';

/** Enough for ten clients whose worker, being paced by items alone, has sent each of them 32 items of 1 MiB. */
export const MAX_UNREAD_BYTES = 320 * 1024 * 1024;

/** A large reply or a stream of events, as the budget sees it. */
export interface Reader {
  /** When its client last took a part of it, on the `performance.now()` clock. */
  readAt: number;
  /** Ends the call and the connection. It must call `release`. */
  disconnect(): void;
}

const budgets = shared('reader budgets', new WeakMap<BridgeCore, ReaderBudget>());

/**
 * Bounds what one bridge holds for all the clients that have yet to read a reply or an event. Pacing bounds each
 * stream, but not their number, and not every worker can be paced.
 */
export class ReaderBudget {
  readonly #held = new Map<Reader, number>();
  #bytes = 0;

  static of(core: BridgeCore): ReaderBudget {
    const budget = budgets.get(core) ?? new ReaderBudget();
    budgets.set(core, budget);
    return budget;
  }

  /** Records what is now held for a reader. That may disconnect any reader, this one included. */
  hold(reader: Reader, bytes: number): void {
    this.#bytes += bytes - (this.#held.get(reader) ?? 0);
    this.#held.set(reader, bytes);
    // One reply alone is bounded by `maxReplyBytes`, which may be higher.
    while (this.#bytes > MAX_UNREAD_BYTES && this.#held.size > 1) this.#furthestBehind().disconnect();
  }

  release(reader: Reader): void {
    this.#bytes -= this.#held.get(reader) ?? 0;
    this.#held.delete(reader);
  }

  /** Bytes are weighed by time, which spares both a client that keeps reading and an idle one that holds nothing. */
  #furthestBehind(): Reader {
    const now = performance.now();
    const lag = ([reader, bytes]: [Reader, number]): number => bytes * (now - reader.readAt + 1);
    return [...this.#held].reduce((worst, each) => (lag(each) > lag(worst) ? each : worst))[0];
  }
}
