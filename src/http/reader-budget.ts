import { shared } from '../base/copies.js';
import type { BridgeCore } from '../bridge/core.js';

/** Room for ten clients that each have a full window of 32 items of 1 MiB, from workers that count items, not bytes. */
export const MAX_UNREAD_BYTES = 320 * 1024 * 1024;

/** A large reply or an event stream that a client has yet to finish reading. */
export interface Reader {
  /** When the client last read a part of the response, on the `performance.now()` clock. */
  readAt: number;
  /** Ends the call and the connection. An implementation must call `ReaderBudget.release`. */
  disconnect(): void;
}

const budgets = shared('reader budgets', new WeakMap<BridgeCore, ReaderBudget>());

/**
 * Limits the bytes of replies and events that one bridge buffers for all its HTTP clients. Flow control limits each
 * stream, but not the number of streams, and not every worker supports flow control.
 */
export class ReaderBudget {
  readonly #held = new Map<Reader, number>();
  #bytes = 0;

  static of(core: BridgeCore): ReaderBudget {
    const budget = budgets.get(core) ?? new ReaderBudget();
    budgets.set(core, budget);
    return budget;
  }

  /** Records the bytes now buffered for a reader. Going over the limit may disconnect any reader, even this one. */
  hold(reader: Reader, bytes: number): void {
    this.#bytes += bytes - (this.#held.get(reader) ?? 0);
    this.#held.set(reader, bytes);
    // The last reader is never disconnected: a single reply is limited by `maxReplyBytes`, which may be higher.
    while (this.#bytes > MAX_UNREAD_BYTES && this.#held.size > 1) this.#furthestBehind().disconnect();
  }

  release(reader: Reader): void {
    this.#bytes -= this.#held.get(reader) ?? 0;
    this.#held.delete(reader);
  }

  /** Ranks by bytes held times time since the last read, which spares active clients and idle ones with no backlog. */
  #furthestBehind(): Reader {
    const now = performance.now();
    const lag = ([reader, bytes]: [Reader, number]): number => bytes * (now - reader.readAt + 1);
    return [...this.#held].reduce((worst, each) => (lag(each) > lag(worst) ? each : worst))[0];
  }
}
