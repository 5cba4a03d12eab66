import { callable, delay, flag, interval, isRecord, limit, oneOf, type Rules, rule, text } from '../base/options.js';
import { type CallOptions, callRules } from '../bridge/options.js';
import type { Unchecked } from '../wire/message.js';
import { headerNames } from './allowed-headers.js';

const { timeout, priority, persistent, idempotent, requireWorker, fallback } = callRules;
/** The options that a route passes on to each of its calls. */
export const passedOnRules = { timeout, priority, persistent, idempotent, requireWorker, fallback };

/** The options of a route that are the same in every framework. */
export interface RouteOptions<Result = Unchecked> extends Pick<CallOptions<Result>, keyof typeof passedOnRules> {
  /**
   * `'fields'` sends one JSON object: the query, then the body's fields, then the path parameters. `'body'`, the
   * default, sends the body as it came, or `{ ...query, ...params }` if there is none.
   */
  input?: 'fields' | 'body';
  /** Answers 202 once the broker has confirmed the message, and waits for no reply. */
  oneWay?: boolean;
  /** More request headers to pass to the worker. */
  requestHeaders?: string[];
  /** More reply headers to pass to the client. */
  responseHeaders?: string[];
  /** A lower limit than the bridge's, for this route. */
  maxBodyBytes?: number;
  /** Milliseconds between the keep-alive comments of server-sent events. Default 15,000, or 5,000 on Bun. */
  keepAlive?: number;
  /** Answers 202 when the client prefers `respond-async`; with `after`, also once a call has taken that many ms. */
  async?: boolean | { after?: number };
  /** Honours the `Idempotency-Key` header. `'required'` also refuses a request that has no key. */
  idempotency?: boolean | 'required';
  /** The name under which this route's results are stored. It must be the same on every server. Default: the target. */
  name?: string;
}

/** Also covers `request`, `respond`, `subject` and `errors`, which each adapter types and implements itself. */
export const routeRules: Rules<RouteOptions & Record<'request' | 'respond' | 'subject' | 'errors', unknown>> = {
  ...passedOnRules,
  input: oneOf('fields', 'body'),
  oneWay: flag,
  request: callable,
  respond: callable,
  subject: callable,
  errors: oneOf('problem', 'next'),
  requestHeaders: headerNames,
  responseHeaders: headerNames,
  maxBodyBytes: limit,
  keepAlive: interval,
  async: rule('true, false or { after: milliseconds }', (value) =>
    isRecord(value)
      ? Object.entries(value).every(([key, ms]) => key === 'after' && delay.test(ms ?? 0))
      : flag.test(value),
  ),
  idempotency: rule("true, false or 'required'", (value) => value === 'required' || flag.test(value)),
  name: text,
};

type Combination = Partial<Record<keyof typeof routeRules, unknown>>;

/** Finds an option that conflicts with another. `reason` finishes a sentence that begins with the option's name. */
export function findConflict(options: Combination): { option: string; reason: string } | undefined {
  if (options.input === 'fields' && options.request) {
    return { option: 'input', reason: `cannot be 'fields' beside "request", which builds the message itself` };
  }
  if (!options.oneWay) return undefined;
  if (options.persistent === false) return { option: 'persistent', reason: 'cannot be false on a oneWay route' };
  const option =
    options.fallback === undefined
      ? (['async', 'idempotency', 'respond'] as const).find((name) => options[name])
      : 'fallback';
  return option && { option, reason: 'needs a reply, and a oneWay route waits for none' };
}
