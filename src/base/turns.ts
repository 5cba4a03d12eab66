import { scheduler } from 'node:timers/promises';

// These functions only order stashbridge's own work, so they must run even while a test's fake timers stop the clock.
// The fake timers of Jest and Vitest put a `clock` property on each function that they replace.
const isFake = (schedule: object): boolean => 'clock' in schedule;

const resolved = Promise.resolve();

/** Like `queueMicrotask`, but unaffected by fake timers. */
export function inMicrotask(run: () => void): void {
  void resolved.then(run);
}

/** Like `setImmediate`, but also runs under fake timers. */
export function inNextTurn(run: () => void): void {
  if (typeof setImmediate === 'function' && !isFake(setImmediate)) {
    setImmediate(run);
    return;
  }
  // Schedule `run` twice, and let the first win. If the test advances its clock, the fake timer fires ahead of any
  // later timer. If it does not, `scheduler.yield()` resolves on the next real event-loop tick.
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

/** Like `process.nextTick`, but also runs under fake timers. */
export function inNextTick(run: () => void): void {
  if (isFake(process.nextTick)) inNextTurn(run);
  else process.nextTick(run);
}

/** The monotonic clock that `setTimeout` follows, even if a test fakes the timers and leaves `performance` real. */
export function timerClock(): number {
  const { clock } = setTimeout as { clock?: { performance?: { now(): number } } };
  return (clock?.performance ?? performance).now();
}
