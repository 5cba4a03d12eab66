import { Readable } from 'node:stream';
import { isGeneratorObject } from 'node:util/types';
import {
  from,
  lastValueFrom,
  map,
  materialize,
  merge,
  NEVER,
  type Observable,
  type ObservableNotification,
  ReplaySubject,
  Subject,
  switchMap,
  take,
  takeUntil,
  timer,
} from 'rxjs';
import { ignore } from '../../base/time.js';
import { isAsyncIterable } from '../../wire/readable.js';
import { type Context, JobContext } from '../../worker/context.js';
import { OVERDUE_AFTER } from '../../worker/overdue.js';
import { HandlerReply, type ReplyOptions } from '../../worker/reply.js';
import { whenStopped } from './last-value.js';

export const isAsyncGenerator = (value: unknown): value is AsyncIterable<unknown> =>
  isAsyncIterable(value) && isGeneratorObject(value);

/**
 * Runs a method inside its interceptors. They are given the body of a `reply()` and each item of a generator, since a
 * serialising interceptor would mangle the wrapper or miss its contents. An interceptor such as `timeout()` may answer
 * before the method ends, so the job keeps its concurrency slot until the method itself has ended.
 */
export async function intercept(
  chain: (next: () => Promise<unknown>) => Promise<unknown>,
  run: (unwanted: Observable<unknown>) => Promise<unknown>,
  ctx: Context,
): Promise<unknown> {
  const job = JobContext.jobOf(ctx);
  const chainEnded = new ReplaySubject<void>(1);
  const unwanted = merge(whenStopped(job), chainEnded).pipe(take(1));
  const cutShort = new Subject<void>();
  const output: ObservableNotification<unknown>[] = [];
  let options: ReplyOptions | undefined;
  let streams = false;
  let wakeReader: (() => void) | undefined;
  let wakeSource: (() => void) | undefined;

  function changed(): void {
    wakeReader?.();
    wakeReader = undefined;
  }

  function nextChange(): Promise<void> {
    wakeSource?.();
    return new Promise((resolve) => (wakeReader = resolve));
  }

  /** Once the job has stopped, interceptors may finish with the values they have, but are aborted if they ask again. */
  function mayGoOn(): boolean {
    if (!job.wanted()) cutShort.next();
    return !job.stopped;
  }

  /** An Observable has no backpressure, so the next item is pulled only while `read()` is waiting for a value. */
  async function* paced(items: AsyncIterable<unknown>): AsyncGenerator<unknown> {
    const wanted = async (): Promise<boolean> => {
      if (!wakeReader && !subscription.closed && !job.stopped)
        await new Promise<void>((resolve) => (wakeSource = resolve));
      return !subscription.closed && mayGoOn();
    };
    if (!(await wanted())) return;
    let end = ignore;
    job.keepSlotUntil(new Promise<void>((resolve) => (end = resolve)));
    try {
      for await (const item of items) {
        yield item;
        if (!(await wanted())) return;
      }
    } finally {
      end();
    }
  }

  async function* read(): AsyncGenerator<unknown> {
    try {
      for (;;) {
        while (output.length === 0) await nextChange();
        const next = output.shift() as ObservableNotification<unknown>;
        if (next.kind === 'E') throw next.error;
        if (next.kind === 'C') return;
        yield next.value;
      }
    } finally {
      subscription.unsubscribe();
    }
  }

  const values = await chain(async () => {
    if (!mayGoOn()) return NEVER;
    const running = run(unwanted);
    job.keepSlotUntil(running);
    const result = await running;
    options = result instanceof HandlerReply ? result.options : undefined;
    const body = result instanceof HandlerReply ? result.body : result;
    streams = isAsyncGenerator(body) || (body instanceof Readable && body.readableObjectMode);
    if (!streams) return body;
    // A stream that is no longer wanted is destroyed, or a stalled stream would hold the concurrency slot forever.
    if (body instanceof Readable) unwanted.subscribe(() => body.destroy());
    changed();
    return from(paced(body as AsyncIterable<unknown>));
  });
  if (!job.wanted()) throw ctx.signal.reason;
  // Interceptors may finish after the job stops, so a retry with the same idempotency key gets the late result. They
  // are aborted `OVERDUE_AFTER` ms after the method ends, or at once if the worker has closed.
  const overdue = whenStopped(job).pipe(
    switchMap(async () => job.work),
    switchMap(() => timer(job.stopped === 'closed' ? 0 : OVERDUE_AFTER)),
  );
  const aborted = merge(cutShort, overdue).pipe(map(() => ctx.signal.throwIfAborted()));
  const subscription = (values as Observable<unknown>).pipe(takeUntil(aborted), materialize()).subscribe((next) => {
    output.push(next);
    changed();
  });
  subscription.add(() => chainEnded.next());
  unwanted.subscribe(() => wakeSource?.());

  while (!streams && !subscription.closed) await nextChange();
  const body = streams ? read() : await lastValueFrom(from(read()), { defaultValue: undefined });
  return options && !(body instanceof HandlerReply) ? new HandlerReply(body, options) : body;
}
