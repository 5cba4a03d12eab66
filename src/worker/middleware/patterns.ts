import { isRecord } from '../../base/options.js';
import { ReplyError } from '../../wire/errors.js';
import { patternKey } from '../../wire/nest.js';
import type { Route } from '../../wire/target.js';
import type { Handler } from '../answer.js';

/** The handlers that share one queue in Nest's dialect. */
export class NestPatterns {
  readonly #handlers = new Map<string, Handler>();

  add(route: Route, handler: Handler): void {
    const key = patternKey(route.pattern);
    if (this.#handlers.has(key)) throw new TypeError(`handle: ${JSON.stringify(route.label)} already has a handler`);
    this.#handlers.set(key, handler);
  }

  /** The queue's handler. */
  readonly dispatch: Handler = (envelope: unknown, ctx) => {
    if (!isRecord(envelope) || envelope.pattern === undefined) {
      throw new ReplyError('The request must be { pattern, data, id }', { code: 'INVALID_REQUEST' });
    }
    const handler = this.#handlers.get(patternKey(envelope.pattern));
    if (!handler)
      throw new ReplyError('The worker has no handler for this pattern', { status: 501, code: 'NO_HANDLER' });
    return handler(envelope.data, ctx);
  };
}
