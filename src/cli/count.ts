import type { Link } from '../transport/link.js';
import { countQueue } from '../transport/refusable.js';
import { type Counts, isBrokerError, isQueueDown, NOT_FOUND } from '../transport/transport.js';

/** Resolves to a queue's counts, to `missing`, or to the error that says why the broker gave neither. */
export function countOf(link: Link, queue: string): Promise<Counts | 'missing' | Error> {
  return countQueue(link, queue).catch((error: Error) =>
    isBrokerError(error, NOT_FOUND) && !isQueueDown(error) ? 'missing' : error,
  );
}
