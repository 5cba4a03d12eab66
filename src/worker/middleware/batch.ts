import { captureContext } from '../../base/async-context.js';
import { delay, integer, type Rules } from '../../base/options.js';
import type { Unchecked } from '../../wire/message.js';
import type { Handler } from '../answer.js';
import { type Context, JobContext } from '../context.js';
import { type HandlerOptions, handlerRules } from '../options.js';
import { endings } from '../recovery/endings.js';

/** Returns one result per body, in the same order. An Error in a result's place fails that call alone. */
export type BatchHandler<Body = Unchecked, Result = unknown> = (
  bodies: Body[],
  contexts: Context[],
) => (Result | Error)[] | Promise<(Result | Error)[]>;

export interface BatchOptions extends HandlerOptions {
  /** A batch runs as soon as it has this many requests. Default 100. */
  size?: number;
  /** A batch that is not full runs this many milliseconds after its first request arrived. Default 10. */
  wait?: number;
}

export const batchRules: Rules<BatchOptions> = { ...handlerRules, size: integer(1, 30_000), wait: delay };

interface Entry {
  body: unknown;
  ctx: Context;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** Adapts a batch handler to an ordinary handler, which collects requests and then runs them together. */
export function batched(handler: BatchHandler, size: number, wait: number): Handler {
  // A batch must not run in the async context of any one of its requests, so capture the context at registration.
  const inContext = captureContext();
  let entries: Entry[] = [];
  let timer: NodeJS.Timeout | undefined;

  async function run(): Promise<void> {
    clearTimeout(timer);
    const batch = entries.filter(({ ctx, reject }) => JobContext.jobOf(ctx).wanted() || void reject(ctx.signal.reason));
    entries = [];
    if (batch.length === 0) return;
    try {
      const [bodies, contexts] = [batch.map(({ body }) => body), batch.map(({ ctx }) => ctx)];
      const results = await endings.inJobContext(contexts.map(JobContext.jobOf), () => handler(bodies, contexts));
      if (results instanceof Error) throw results;
      if (!Array.isArray(results) || results.length !== batch.length) {
        // One-way messages need no result and their work is done, so they succeed despite the malformed list.
        for (const { ctx, resolve } of batch) if (JobContext.jobOf(ctx).responder.dropResult) resolve(undefined);
        throw new TypeError(
          `A batch handler must return a list with one result for each of its ${batch.length} requests`,
        );
      }
      for (const [index, { resolve, reject }] of batch.entries())
        (results[index] instanceof Error ? reject : resolve)(results[index]);
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
  }

  return (body, ctx) =>
    new Promise((resolve, reject) => {
      if (entries.push({ body, ctx, resolve, reject }) >= size) void inContext(run);
      // Unref the timer, so that a waiting batch does not keep the process alive after the connection has closed.
      else if (entries.length === 1) timer = setTimeout(inContext, wait, run).unref();
    });
}
