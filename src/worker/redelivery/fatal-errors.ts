// Many programs answer an uncaught error by closing their worker and then exiting. That is a crash, though it looks like
// a restart, so uncaught errors are noted while there are suspects.

let watchers = 0;
let lastAt = -Infinity;

function note(): void {
  lastAt = performance.now();
}

export function watchFatalErrors(): void {
  if (watchers++ > 0) return;
  process.on('uncaughtExceptionMonitor', note);
  // Without a listener a rejection becomes an uncaught exception, and adding the first listener would prevent that.
  if (process.listenerCount('unhandledRejection') > 0) process.prependListener('unhandledRejection', note);
}

export function unwatchFatalErrors(): void {
  if (--watchers === 0) process.off('uncaughtExceptionMonitor', note).off('unhandledRejection', note);
}

/** `time` is on the `performance.now()` clock. */
export const hadFatalErrorSince = (time: number): boolean => lastAt >= time;
