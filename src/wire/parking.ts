import { createHash } from 'node:crypto';
import type { Message } from './message.js';
import { isShortString } from './target.js';

/** The headers of a parked request. */
export const PARKED = {
  id: 'x-sb-parked-id',
  at: 'x-sb-parked-at',
  reason: 'x-sb-parked-reason',
} as const;

/** The headers that count a request's runs. A worker sets them on a copy, which it republishes to the same queue. */
export const COUNTED = {
  runs: 'x-sb-runs',
  countedAt: 'x-sb-turn',
  /** Marks a copy that must run alone, but only if it equals `countedAt`: an earlier release passes on stale values. */
  aloneAt: 'x-sb-alone',
} as const;

/** Whether a worker has had this request before. A copy that a worker republished lacks the `redelivered` flag. */
export const wasRedelivered = (request: Message & { redelivered: boolean }): boolean =>
  request.redelivered || request.headers?.[COUNTED.runs] !== undefined;

export const parkedQueueOf = (queue: string): string => besideQueue('stashbridge.parked.', queue);
/** Used if an earlier release declared the first parked queue, and it drops requests when full or is not replicated. */
export const secondParkedQueueOf = (queue: string): string => besideQueue('stashbridge.parked-2.', queue);
export const ledgerQueueOf = (queue: string): string => besideQueue('stashbridge.runs.', queue);

/**
 * The arguments of the queues that hold our own records. They override a vhost that defaults to quorum queues, and a
 * policy that gives every queue the user's dead-letter exchange. No queue is named `stashbridge.nobody`, so
 * dead-lettered records are dropped.
 */
export const OWN_QUEUE_ARGUMENTS = {
  'x-queue-type': 'classic',
  'x-dead-letter-exchange': '',
  'x-dead-letter-routing-key': 'stashbridge.nobody',
};

/** Prefixes a queue's name. A result over 255 bytes is truncated, and ends in a hash of the queue's full name. */
function besideQueue(prefix: string, queue: string): string {
  const characters = [...(prefix + queue)];
  const hash = `.${createHash('sha256').update(queue).digest('hex').slice(0, 16)}`;
  const suffix = isShortString(prefix + queue) ? '' : hash;
  while (!isShortString(characters.join('') + suffix)) characters.pop();
  return characters.join('') + suffix;
}
