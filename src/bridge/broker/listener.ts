import type { Delivery } from '../../transport/transport.js';
import type { Call } from '../call.js';

/** What the outbox, its publishers and the reply queue report to the dispatcher. */
export interface OutboxListener {
  /** How many calls have not ended. */
  readonly pending: number;
  find(id: string): Call | undefined;
  receive(reply: Delivery): void;
  nacked(call: Call): void;
  unroutable(call: Call): void;
  /** The channel closed before the broker said whether it had the request. */
  unconfirmed(call: Call): void;
  /** Replies to the calls sent so far, or to those sent to one exchange, will not come. */
  repliesLost(reason: string, exchange?: string): void;
}
