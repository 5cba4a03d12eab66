import { scheduler } from 'node:timers/promises';

// These order our own work, and are not a wait, so they must run even while a test has stopped the clock. The fake
// timers of Jest and Vitest put a `clock` property on each function that they replace.
const isFake = (schedule: object): boolean => 'clock' in schedule;

const resolved = Promise.resolve();

/** Like `queueMicrotask`, which fake timers can replace. */
export function inMicrotask(run: () => void): void {
  void resolved.then(run);
}

/** Like `setImmediate`. */
export function inNextTurn(run: () => void): void {
  if (typeof setImmediate === 'function' && !isFake(setImmediate)) {
    setImmediate(run);
    return;
  }
  // The fake timer runs it before any later timer if the test advances the clock, and the real turn runs it otherwise.
  const clear = clearTimeout;
  let done = false;
  const once = (): void => {
    if (done) return;
    done = true;
    clear(timer);
    run();
  };
  const timer = setTimeout(once);
  void scheduler.yield().then(once);
}

export const nextTurn = (): Promise<void> => new Promise(inNextTurn);

/** Like `process.nextTick`. */
export function inNextTick(run: () => void): void {
  if (isFake(process.nextTick)) inNextTurn(run);
  else process.nextTick(run);
}

/** The monotonic clock that `setTimeout` follows, even if a test fakes the timers and leaves `performance` real. */
export function timerClock(): number {
  const { clock } = setTimeout as { clock?: { performance?: { now(): number } } };
  return (clock?.performance ?? performance).now();
}
