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
  /** The channel closed before the request's publisher confirm arrived. */
  unconfirmed(call: Call): void;
  /** A reply address was lost, so the published calls that match `isAffected` will get no reply. */
  repliesLost(reason: string, isAffected: (call: Call) => boolean): void;
}
