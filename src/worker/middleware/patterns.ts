import type { Dialect } from '../../wire/dialects/dialect.js';
import { ReplyError } from '../../wire/errors.js';
import type { Route } from '../../wire/route.js';
import type { Handler } from '../answer.js';
import { JobContext } from '../context.js';
import type { Registration } from '../control/registration.js';

/** The handlers that share one queue in a dialect, each with its own pattern. */
export class PatternRouter {
  readonly registrations: Registration[] = [];
  readonly #handlers = new Map<string, { handler: Handler; registration: Registration }>();

  constructor(private readonly dialect: Dialect) {}

  add(route: Route, handler: Handler): void {
    const key = this.dialect.patternKey(route.pattern);
    if (this.#handlers.has(key)) throw new TypeError(`handle: ${JSON.stringify(route.label)} already has a handler`);
    const registration = { route, finished: 0 };
    this.registrations.push(registration);
    this.#handlers.set(key, { handler, registration });
  }

  /** The handler for the whole queue. It passes each request to the handler of that request's pattern. */
  readonly dispatch: Handler = (envelope: unknown, ctx) => {
    const { pattern, data } = this.dialect.unwrapRequest(envelope);
    const found = this.#handlers.get(this.dialect.patternKey(pattern));
    if (!found) throw new ReplyError('The worker has no handler for this pattern', { status: 501, code: 'NO_HANDLER' });
    const { handler, registration } = found;
    JobContext.jobOf(ctx).registration = registration;
    return handler(data, ctx);
  };
}
