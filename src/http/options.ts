import type { Request, Response } from 'express';
import { callable, delay, flag, interval, isRecord, limit, oneOf, type Rules, rule, text } from '../base/options.js';
import { type CallOptions, callRules } from '../bridge/options.js';
import type { Unchecked } from '../wire/message.js';
import { headerNames } from './allowed-headers.js';

export interface RpcOptions<Body = unknown, Result = Unchecked>
  extends Pick<
    CallOptions<Result>,
    'timeout' | 'priority' | 'persistent' | 'idempotent' | 'requireWorker' | 'fallback'
  > {
  /** Builds the message. Default: the request's body as it came, or else `{ ...query, ...params }`. */
  request?(req: Request): Body | Promise<Body>;
  /** Writes the response. Default: the reply as it came. */
  respond?(reply: Result, res: Response, req: Request): unknown;
  /** Who the client is, once a middleware has checked. Scopes results and keys, and is `ctx.http.subject`. */
  subject?(req: Request): string | undefined;
  /** `'next'` hands failures to Express's error handlers. Default `'problem'`, which answers problem+json. */
  errors?: 'problem' | 'next';
  /** More request headers to pass to the worker. */
  requestHeaders?: string[];
  /** More reply headers to pass to the client. */
  responseHeaders?: string[];
  /** A lower limit than the bridge's, for this route. */
  maxBodyBytes?: number;
  /** Milliseconds between the keep-alive comments of server-sent events. Default 15,000. */
  keepAlive?: number;
  /** Answers 202 when the client prefers `respond-async`; with `after`, also once a call has taken that many ms. */
  async?: boolean | { after?: number };
  /** Honours `Idempotency-Key`. */
  idempotency?: boolean | 'required';
  /** How stored results name this route; the same on every server. Default: its target. */
  name?: string;
}

export const routeRules: Rules<RpcOptions> = {
  timeout: callRules.timeout,
  priority: callRules.priority,
  persistent: callRules.persistent,
  idempotent: callRules.idempotent,
  requireWorker: callRules.requireWorker,
  fallback: callRules.fallback,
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
