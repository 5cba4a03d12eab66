import { Readable } from 'node:stream';
import { isGeneratorObject } from 'node:util/types';
import {
  from,
  fromEvent,
  lastValueFrom,
  materialize,
  type Observable,
  type ObservableNotification,
  takeUntil,
} from 'rxjs';
import { isAsyncIterable } from '../../wire/readable.js';
import { HandlerReply, type ReplyOptions } from '../../worker/reply.js';

export const isAsyncGenerator = (value: unknown): value is AsyncIterable<unknown> =>
  isAsyncIterable(value) && isGeneratorObject(value);

export async function lastValue(values: Observable<unknown>, signal: AbortSignal): Promise<unknown> {
  signal.throwIfAborted();
  const last = await lastValueFrom(values.pipe(takeUntil(fromEvent(signal, 'abort'))), { defaultValue: undefined });
  signal.throwIfAborted();
  return last;
}

/**
 * Runs a method inside its interceptors. They see the body of a `reply()`, and each item of a generator, because one
 * that serialises would otherwise mangle the wrapper or miss what is in it.
 */
export async function intercept(
  chain: (next: () => Promise<unknown>) => Promise<unknown>,
  run: () => Promise<unknown>,
  signal: AbortSignal,
): Promise<unknown> {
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

  /** An Observable has no backpressure, so an item is taken only while the reader waits for one. */
  async function* paced(items: AsyncIterable<unknown>): AsyncGenerator<unknown> {
    const wanted = async (): Promise<boolean> => {
      if (!wakeReader && !subscription.closed) await new Promise<void>((resolve) => (wakeSource = resolve));
      return !subscription.closed;
    };
    if (!(await wanted())) return;
    for await (const item of items) {
      yield item;
      if (!(await wanted())) return;
    }
  }

  async function* read(): AsyncGenerator<unknown> {
    try {
      for (;;) {
        while (output.length === 0) await nextChange();
        const next = output.shift() as ObservableNotification<unknown>;
        if (next.kind === 'E') throw next.error;
        if (next.kind === 'C') return signal.throwIfAborted();
        yield next.value;
      }
    } finally {
      subscription.unsubscribe();
    }
  }

  const values = await chain(async () => {
    const result = await run();
    options = result instanceof HandlerReply ? result.options : undefined;
    const body = result instanceof HandlerReply ? result.body : result;
    streams = isAsyncGenerator(body) || (body instanceof Readable && body.readableObjectMode);
    if (!streams) return body;
    changed();
    return from(paced(body as AsyncIterable<unknown>));
  });
  signal.throwIfAborted();
  const subscription = (values as Observable<unknown>)
    .pipe(takeUntil(fromEvent(signal, 'abort')), materialize())
    .subscribe((next) => {
      output.push(next);
      changed();
    });
  subscription.add(() => wakeSource?.());

  while (!streams && !subscription.closed) await nextChange();
  const body = streams ? read() : await lastValue(from(read()), signal);
  return options && !(body instanceof HandlerReply) ? new HandlerReply(body, options) : body;
}
