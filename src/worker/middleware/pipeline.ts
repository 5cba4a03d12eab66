import { isGeneratorObject } from 'node:util/types';
import { bindGenerator, captureContext } from '../../base/async-context.js';
import { isRecord } from '../../base/options.js';
import { type Contract, validate } from '../../wire/contract.js';
import { breaksSchema, type ErrorCode, type FieldIssue, ReplyError } from '../../wire/errors.js';
import type { Unchecked } from '../../wire/message.js';
import { isAsyncIterable, isStream, muteErrors } from '../../wire/readable.js';
import type { Route } from '../../wire/route.js';
import type { Handler } from '../answer.js';
import { type Context, JobContext } from '../context.js';
import { stoppable } from '../replies/collect.js';
import { HandlerReply } from '../reply.js';
import { type RateLimit, rateLimited } from './rate-limit.js';

/** Runs around every handler. `next()` runs the rest, with another body if it is given one, and resolves to the result. */
export type Middleware = (body: Unchecked, ctx: Context, next: (body?: unknown) => Promise<unknown>) => unknown;

/** What stands before a handler: the worker's middleware (as it is at the time), the contract, then the rate limit. */
export function pipeline(
  route: Route,
  handler: Handler,
  middleware: Middleware[],
  rateLimit: RateLimit | undefined,
): Handler {
  const bound: Handler = (body, ctx) =>
    middleware.length > 0 ? keepingContext(handler, body, ctx) : handler(body, ctx);
  const limited = rateLimit ? rateLimited(bound, rateLimit) : bound;
  const inner = route.contract ? underContract(limited, route.contract) : limited;

  function run(index: number, body: unknown, ctx: Context): unknown {
    const layer = middleware[index];
    if (!layer) return inner(body, ctx);
    return layer(body, ctx, async (...replaced) => {
      // The caller may have given up while the middleware was busy.
      if (!JobContext.jobOf(ctx).wanted()) throw ctx.signal.reason;
      return run(index + 1, replaced.length > 0 ? replaced[0] : body, ctx);
    });
  }

  return (body, ctx) => {
    JobContext.jobOf(ctx).target = route.label;
    return run(0, body, ctx);
  };
}

/** A generator is read after the middleware has returned, and would miss the async context that it set up. */
async function keepingContext(handler: Handler, body: unknown, ctx: Context): Promise<unknown> {
  const job = JobContext.jobOf(ctx);
  job.hasResult = false;
  const result = await handler(body, ctx);
  const items = result instanceof HandlerReply ? result.body : result;
  job.hasResult = !isAsyncIterable(items);
  for (const value of isRecord(items) && !isStream(items) ? Object.values(items) : [items]) muteErrors(value);
  if (isStream(items) && isGeneratorObject(items)) bindGenerator(items as unknown as AsyncGenerator, captureContext());
  return result;
}

function breach(status: number, code: ErrorCode, what: string, issues: FieldIssue[]): ReplyError {
  return new ReplyError(breaksSchema(code, what, issues).message, { status, code, data: { issues } });
}

function underContract(handler: Handler, contract: Contract): Handler {
  /** A reply goes as it was given, so that the caller's validator transforms it once, not a second time. */
  async function checked(body: unknown): Promise<unknown> {
    const { issues } = await validate(contract.reply, body);
    if (issues) throw breach(502, 'BAD_REPLY', 'The reply', issues);
    return body;
  }

  async function* checkedItems(items: AsyncIterable<unknown>): AsyncGenerator<unknown> {
    for await (const item of items) yield await checked(item);
  }

  return async (body, ctx) => {
    const { value, issues } = await validate(contract.request, body);
    if (issues) throw breach(400, 'INVALID_REQUEST', 'The body', issues);
    if (!JobContext.jobOf(ctx).wanted()) throw ctx.signal.reason;
    const result = await handler(value, ctx);
    if (result instanceof Error) throw result;
    if (isAsyncIterable(result)) return checkedItems(stoppable(JobContext.jobOf(ctx), result));
    if (!(result instanceof HandlerReply)) return checked(result);
    if ((result.options.status ?? 200) >= 400) return result;
    if (isStream(result.body))
      return new HandlerReply(checkedItems(stoppable(JobContext.jobOf(ctx), result.body)), result.options);
    await checked(result.body);
    return result;
  };
}
