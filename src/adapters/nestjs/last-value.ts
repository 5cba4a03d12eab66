import { defer, firstValueFrom, fromEvent, lastValueFrom, type Observable, of, take, takeUntil, tap } from 'rxjs';
import { type Context, JobContext } from '../../worker/context.js';
import type { Job } from '../../worker/job.js';

/** Emits when the job stops. Reading `ctx.signal` instead would mark the method as one that may stop early. */
export const whenStopped = ({ signal }: Job): Observable<unknown> =>
  defer(() => (signal.aborted ? of(null) : fromEvent(signal, 'abort').pipe(take(1))));

/** Resolves to an Observable's last value. Cancels the Observable, by unsubscribing, when `unwanted` emits. */
export async function lastValue(
  values: Observable<unknown>,
  ctx: Context,
  unwanted: Observable<unknown> = whenStopped(JobContext.jobOf(ctx)),
): Promise<unknown> {
  let isComplete = false;
  // A promise never emits synchronously, so synchronous values are still taken if the job has already stopped.
  const allowed = values.pipe(tap({ complete: () => (isComplete = true) }), takeUntil(firstValueFrom(unwanted)));
  const last = await lastValueFrom(allowed, { defaultValue: undefined });
  // Reading `ctx.signal` marks the work as cut short, so an exception filter's answer is not stored as the outcome.
  if (!isComplete) ctx.signal.throwIfAborted();
  return last;
}
