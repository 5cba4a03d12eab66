import { isGeneratorObject } from 'node:util/types';
import { bindGenerator, captureContext } from '../../base/async-context.js';
import type { Logger } from '../../base/log.js';
import type { Unchecked } from '../../wire/message.js';
import { isAsyncIterable, isStream, muteErrors } from '../../wire/readable.js';
import type { Route } from '../../wire/route.js';
import type { Handler } from '../answer.js';
import { type Context, JobContext } from '../context.js';
import { HandlerReply } from '../reply.js';
import { underContract } from './contract.js';
import { type RateLimit, rateLimited } from './rate-limit.js';
import { type Retry, retrying } from './retry.js';

/**
 * Runs around every handler. `next()` runs the remaining middleware and the handler, and resolves to the result.
 * `next(body)` passes them a different body.
 */
export type Middleware = (body: Unchecked, ctx: Context, next: (body?: unknown) => Promise<unknown>) => unknown;

/** Wraps a handler in, from the outside in: middleware (even if added later), contract, retries and rate limit. */
export function pipeline(
  route: Route,
  handler: Handler,
  middleware: Middleware[],
  { rateLimit, retry }: { rateLimit?: RateLimit; retry?: Retry },
  logger: Logger,
): Handler {
  const bound: Handler = (body, ctx) =>
    middleware.length > 0 ? keepingContext(handler, body, ctx) : handler(body, ctx);
  const limited = rateLimit ? rateLimited(bound, rateLimit) : bound;
  const retried = retry ? retrying(limited, retry, logger) : limited;
  const inner = route.contract ? underContract(retried, route.contract, logger) : retried;

  function run(index: number, body: unknown, ctx: Context): unknown {
    const layer = middleware[index];
    if (!layer) return inner(body, ctx);
    return layer(body, ctx, async (...replaced) => {
      // The caller may have given up while the middleware was busy.
      if (!JobContext.jobOf(ctx).wanted()) throw ctx.signal.reason;
      return run(index + 1, replaced.length > 0 ? replaced[0] : body, ctx);
    });
  }

  return (body, ctx) => run(0, body, ctx);
}

/**
 * Binds a handler's generator to the async context that the middleware set up, because the generator is read after the
 * middleware has returned.
 */
async function keepingContext(handler: Handler, body: unknown, ctx: Context): Promise<unknown> {
  const job = JobContext.jobOf(ctx);
  job.hasResult = false;
  const result = await handler(body, ctx);
  const items = result instanceof HandlerReply ? result.body : result;
  job.hasResult = !isAsyncIterable(items);
  muteErrors(items);
  if (isStream(items) && isGeneratorObject(items)) bindGenerator(items as unknown as AsyncGenerator, captureContext());
  return result;
}
