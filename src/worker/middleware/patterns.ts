import type { Dialect } from '../../wire/dialects/dialect.js';
import { ReplyError } from '../../wire/errors.js';
import type { Route } from '../../wire/route.js';
import type { Handler } from '../answer.js';

/** The handlers that share one queue in a dialect, each with its own pattern. */
export class PatternRouter {
  readonly #handlers = new Map<string, Handler>();

  constructor(private readonly dialect: Dialect) {}

  add(route: Route, handler: Handler): void {
    const key = this.dialect.patternKey(route.pattern);
    if (this.#handlers.has(key)) throw new TypeError(`handle: ${JSON.stringify(route.label)} already has a handler`);
    this.#handlers.set(key, handler);
  }

  /** The queue's handler. */
  readonly dispatch: Handler = (envelope: unknown, ctx) => {
    const { pattern, data } = this.dialect.unwrapRequest(envelope);
    const handler = this.#handlers.get(this.dialect.patternKey(pattern));
    if (!handler)
      throw new ReplyError('The worker has no handler for this pattern', { status: 501, code: 'NO_HANDLER' });
    return handler(data, ctx);
  };
}
