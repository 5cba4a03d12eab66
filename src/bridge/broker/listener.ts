import type { Delivery } from '../../transport/transport.js';
import type { Call } from '../call.js';

/** What the outbox, its publishers and the reply queue report to the dispatcher. */
export interface OutboxListener {
  /** How many calls have not ended. */
  readonly pending: number;
  calls(): Iterable<Call>;
  find(id: string): Call | undefined;
  receive(reply: Delivery): void;
  nacked(call: Call): void;
  unroutable(call: Call): void;
  /** The channel closed before the broker said whether it had the request. */
  unconfirmed(call: Call): void;
  /** The replies to some of the calls that were sent so far will not come. */
  repliesLost(reason: string, isAffected: (call: Call) => boolean): void;
}
