import { ignore, within } from '../base/time.js';
import { type Connection, UnansweredError } from './transport.js';

/** How long to wait for the broker's answer when the caller has a fallback, and need not simply ask again. */
export const ANSWER_TIMEOUT = 3000;
/** How long to wait for the broker's answer to a setup step, where the only remedy is to try again. */
export const SETUP_TIMEOUT = 10_000;
/** An operation counts as unanswered only after the broker has answered this many later round trips. */
const OVERTAKEN_BY = 3;

/** The part of a link that shows whether the broker answers at all. */
export interface RoundTrips {
  readonly connection: Connection | undefined;
  readonly blocked: string | undefined;
  roundTrip(): Promise<unknown>;
}

/**
 * Rejects with an `UnansweredError` if `work` hangs, as an operation on a crashed node's queue does for over a minute
 * on RabbitMQ 4. Time spent waiting for test round trips does not count towards `timeout`, so a slow or blocked
 * connection, or a busy event loop, only lengthens the wait.
 */
export async function inTime<Result>(link: RoundTrips, work: Promise<Result>, timeout: number): Promise<Result> {
  const { connection } = link;
  const settled = work.catch(ignore);
  for (let overtaken = 0; overtaken < OVERTAKEN_BY; overtaken += link.blocked ? 0 : 1) {
    if ((await within(timeout / OVERTAKEN_BY, settled)) || connection !== link.connection) return work;
    await Promise.race([settled, link.roundTrip().catch(ignore)]);
  }
  if (await within(0, settled)) return work;
  throw new UnansweredError(timeout);
}
