import { defer, fromEvent, lastValueFrom, Observable, of, switchMap, take, takeUntil, takeWhile, tap } from 'rxjs';
import { inMicrotask } from '../../base/turns.js';
import { type Context, JobContext } from '../../worker/context.js';
import type { Job } from '../../worker/job.js';
import { OVERDUE_AFTER } from '../../worker/overdue.js';

/** Emits when the job stops. Reading `ctx.signal` instead would mark the method as one that may stop early. */
export const whenStopped = ({ signal }: Job): Observable<unknown> =>
  defer(() => (signal.aborted ? of(null) : fromEvent(signal, 'abort').pipe(take(1))));

/** Emits when unwanted work has gone on for so long that it is probably hung, or at once if the worker has closed. */
export const whenOverdue = (job: Job): Observable<unknown> =>
  new Observable((subscriber) => {
    const timer = setTimeout(() => subscriber.next(null), job.stopped === 'closed' ? 0 : OVERDUE_AFTER).unref();
    return () => clearTimeout(timer);
  });

/**
 * Resolves to an Observable's last value. Unsubscribing does not stop a promise behind the Observable, so an Observable
 * that is `unwanted` may still give its result. It is cut short if it emits again after that, or becomes overdue.
 */
export async function lastValue(
  values: Observable<unknown>,
  ctx: Context,
  unwanted: Observable<unknown> = whenStopped(JobContext.jobOf(ctx)),
): Promise<unknown> {
  let [isUnwanted, hadResult, isComplete] = [false, false, false];
  const overdue = unwanted.pipe(
    tap(() => (isUnwanted = true)),
    switchMap(() => whenOverdue(JobContext.jobOf(ctx))),
  );
  const allowed = values.pipe(
    // Values that come in one synchronous burst count as one result.
    tap({ next: () => isUnwanted && inMicrotask(() => (hadResult = true)), complete: () => (isComplete = true) }),
    takeWhile(() => !hadResult),
    takeUntil(overdue),
  );
  const last = await lastValueFrom(allowed, { defaultValue: undefined });
  // Reading `ctx.signal` tells the worker that the work was cut short, so a filter's answer is not stored as its outcome.
  if (!isComplete) ctx.signal.throwIfAborted();
  return last;
}
