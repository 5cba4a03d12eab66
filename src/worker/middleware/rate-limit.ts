import { captureContext } from '../../base/async-context.js';
import { toDelay } from '../../base/time.js';
import type { Handler } from '../answer.js';
import { JobContext } from '../context.js';
import type { Job } from '../job.js';

export interface RateLimit {
  /** How many requests may start in any `interval`. */
  limit: number;
  /** Milliseconds. Default 1000. */
  interval?: number;
}

/** Delays requests, in order, to keep to the limit. A request that is cancelled while it waits is not counted. */
export function rateLimited(handler: Handler, { limit, interval }: RateLimit): Handler {
  /** When each of the last `limit` starts stops counting towards the limit. */
  const busyUntil: number[] = [];
  const waiting = new Map<Job, () => void>();
  let timer: NodeJS.Timeout | undefined;

  function startWaiting(): void {
    clearTimeout(timer);
    for (const [job, start] of waiting) {
      const wait = busyUntil.length < limit ? 0 : (busyUntil[0] as number) - performance.now();
      if (wait > 0) {
        timer = setTimeout(startWaiting, toDelay(Math.ceil(wait)));
        return;
      }
      waiting.delete(job);
      if (!job.wanted()) continue;
      start();
      if (busyUntil.push(performance.now() + (interval ?? 1000)) > limit) busyUntil.shift();
    }
  }

  return (body, ctx) =>
    new Promise((resolve, reject) => {
      const job = JobContext.jobOf(ctx);
      // Reading `ctx.signal` would mark the handler as one that may stop early, so the job's signal is read directly.
      const { signal } = job;
      const leave = (): void => {
        waiting.delete(job);
        if (waiting.size === 0) clearTimeout(timer);
        reject(signal.reason);
      };
      if (signal.aborted) return leave();
      signal.addEventListener('abort', leave);
      const inContext = captureContext();
      waiting.set(job, () => {
        signal.removeEventListener('abort', leave);
        resolve(inContext(async () => handler(body, ctx)));
      });
      startWaiting();
    });
}
