import type { Route } from '../../wire/route.js';

/** What discovery knows of one call to `handle` or `handleBatch`. */
export interface Registration {
  readonly route: Route;
  finished: number;
  /** Whether the handler is known to yield items. */
  streams?: boolean;
}
