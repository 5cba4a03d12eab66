import { ignore, within } from '../base/time.js';
import { type Connection, UnansweredError } from './transport.js';

/** How long to wait for an answer when there is something better to do than to ask again. */
export const ANSWER_TIMEOUT = 3000;
/** How long to wait for an answer otherwise. */
export const SETUP_TIMEOUT = 10_000;
/** An operation counts as unanswered only after the broker has answered this many later ones. */
const OVERTAKEN_BY = 3;

/** The part of a link that shows whether the broker answers at all. */
export interface RoundTrips {
  readonly connection: Connection | undefined;
  readonly blocked: string | undefined;
  roundTrip(): Promise<unknown>;
}

/**
 * Rejects with an `UnansweredError` if `work` hangs, as RabbitMQ 4 does for over a minute on a crashed node's queue.
 * The time that the broker takes over other round trips is not counted, so a slow or blocked connection and a busy
 * event loop only lengthen the wait.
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
