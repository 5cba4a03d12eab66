import { createHash } from 'node:crypto';
import type { Message } from './message.js';
import { isShortString } from './target.js';

/** The headers of a parked request. */
export const PARKED = {
  id: 'x-sb-parked-id',
  at: 'x-sb-parked-at',
  reason: 'x-sb-parked-reason',
} as const;

/** The headers of a request that a worker has put back in its queue, in order to count its runs. */
export const COUNTED = {
  runs: 'x-sb-runs',
  countedAt: 'x-sb-turn',
  /** It counts only while it equals `countedAt`, because an earlier release keeps it in the copies that it makes. */
  aloneAt: 'x-sb-alone',
} as const;

/** Whether a worker has had this request before. The broker does not mark a copy that a worker has put back. */
export const wasRedelivered = (request: Message & { redelivered: boolean }): boolean =>
  request.redelivered || request.headers?.[COUNTED.runs] !== undefined;

export const parkedQueueOf = (queue: string): string => besideQueue('stashbridge.parked.', queue);
/** Takes the place of a parked queue that an earlier release declared, if that drops requests when full or is not replicated. */
export const secondParkedQueueOf = (queue: string): string => besideQueue('stashbridge.parked-2.', queue);
export const ledgerQueueOf = (queue: string): string => besideQueue('stashbridge.runs.', queue);

/**
 * For the queues that hold our own records. A vhost can default to quorum queues, and a policy can give every queue the
 * user's dead-letter exchange. An argument overrides the policy, and no queue has this name.
 */
export const OWN_QUEUE_ARGUMENTS = {
  'x-queue-type': 'classic',
  'x-dead-letter-exchange': '',
  'x-dead-letter-routing-key': 'stashbridge.nobody',
};

/** A name that would exceed 255 bytes is cut short, and ends in a hash of the whole. */
function besideQueue(prefix: string, queue: string): string {
  const characters = [...(prefix + queue)];
  const hash = `.${createHash('sha256').update(queue).digest('hex').slice(0, 16)}`;
  const suffix = isShortString(prefix + queue) ? '' : hash;
  while (!isShortString(characters.join('') + suffix)) characters.pop();
  return characters.join('') + suffix;
}
