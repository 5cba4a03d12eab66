import type { Route } from '../../wire/route.js';

/** One call to `handle` or `handleBatch`: the target, and what discovery reports about the handler. */
export interface Registration {
  readonly route: Route;
  finished: number;
  /** Whether the handler is known to yield items. */
  streams?: boolean;
}
