import { AsyncLocalStorage } from 'node:async_hooks';
import { inNeutralContext } from '../../base/async-context.js';
import { shared } from '../../base/copies.js';
import { inMicrotask, inNextTurn } from '../../base/turns.js';
import { describeThrown, toReason } from '../broker/parked-reason.js';
import type { Job } from '../job.js';

// Records why the process is ending (an uncaught error, an exit or a signal), so that only the requests at fault have a
// death counted. The process listeners exist only while a run is being counted, so first deliveries cost nothing.

/** A run that counts as a death against its request if the process dies without recording a cause. */
export interface CountedRun {
  readonly job: Job;
  /** Set if an uncaught error came from this run, or may have. A later orderly stop does not clear the flag. */
  mayHaveCrashed?: boolean;
  /** Records that another counted run has started in this process, so this run is no longer alone. */
  recordNeighbour(): void;
  /** Records that the process is ending because of this run. */
  recordCrash(error: string | undefined): void;
  /** Records that the process is stopping for a reason that has nothing to do with this run. */
  recordOrderlyStop(isExiting: boolean): void;
  /** Writes what has been recorded to the socket, synchronously. */
  flush(): void;
}

/** SIGTERM and SIGINT always count as an orderly stop. The others count only if the app does not listen for them. */
const STOP_SIGNALS: NodeJS.Signals[] = ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR2'];

const runs = new Set<CountedRun>();
const currentJobs = new AsyncLocalStorage<Job | Job[]>();
/** The latest uncaught error in each job's async context. */
const errors = new WeakMap<Job, unknown>();
/** The jobs in whose async context an uncaught error was thrown. Set only while that error's listeners run. */
let failing: Job[] | undefined;
let listening = false;
/** Restores the real `process.kill`, which is wrapped from the first uncaught error until `stopListening`. */
let restoreKill: (() => void) | undefined;

/** Runs a request or a batch in an async context that lets an uncaught error be traced to its jobs. */
const inJobContext = <Result>(jobs: Job | Job[], run: () => Result): Result =>
  listening ? currentJobs.run(jobs, run) : run();

function oldestRunning(): CountedRun | undefined {
  for (const run of runs) if (!run.job.isOver) return run;
}

function watch(run: CountedRun): void {
  runs.add(run);
  // Node runs all of a signal's listeners in the async context that added the first, so avoid a request's context.
  if (!listening) inNeutralContext(listen);
}

function unwatch(run: CountedRun): void {
  // Wait two ticks: a signal that arrived while the event loop was busy is lost if its listener is removed before the
  // loop next polls for I/O.
  if (runs.delete(run) && runs.size === 0) inNextTurn(() => inNextTurn(stopListening));
}

/** Whether the code that is running now is the app's response to an uncaught error. */
const isRespondingToError = (): boolean => failing !== undefined || jobsInContext().some((job) => errors.has(job));

/** Records a worker's `close` as an orderly stop, unless the app is closing it because of an uncaught error. */
function recordClose(closing: CountedRun[]): void {
  if (isRespondingToError()) recordError();
  else recordStop(closing, false);
}

function recordStop(stopping: CountedRun[], isExiting: boolean): void {
  for (const run of stopping) if (!run.mayHaveCrashed) run.recordOrderlyStop(isExiting);
  for (const run of stopping) run.flush();
}

/** Leaves out finished jobs, because an error on a pooled socket has the context of the request that opened it. */
const jobsInContext = (): Job[] => [currentJobs.getStore() ?? []].flat().filter((job) => !job.isOver);

/**
 * Records that an uncaught error or `process.exit` is ending the process. If the cause is traced to exactly one job,
 * that job gets a crash. Otherwise each run that may be the cause gets an unexplained death. `exitCode` is undefined if
 * the process is not exiting yet, for example while its workers close.
 */
function recordError(exitCode?: number): void {
  const culprits = failing ?? jobsInContext();
  for (const run of runs) {
    if (culprits.length > 0 && !culprits.includes(run.job)) continue;
    run.mayHaveCrashed = true;
    const error =
      errors.has(run.job) && (failing || exitCode === undefined)
        ? describeThrown(errors.get(run.job))
        : `exit code ${exitCode}`;
    if (culprits.length === 1) run.recordCrash(error && toReason(error));
  }
  recordStop([...runs], exitCode !== undefined);
}

/** The app may survive the error, so nothing is recorded until the process exits or the worker closes. */
function onError(error: unknown): void {
  failing = jobsInContext();
  for (const job of failing) errors.set(job, error);
  inMicrotask(() => (failing = undefined));
  restoreKill ??= watchOwnSignals();
}

/**
 * Wraps `process.kill` to notice an app that responds to an uncaught error by signalling its own process. A signal does
 * not name its sender, so this would otherwise look like the orderly stop of a deploy.
 */
function watchOwnSignals(): () => void {
  const { kill } = process;
  const watched: typeof kill = (pid, signal) => {
    if (pid === process.pid && signal !== 0 && isRespondingToError()) recordError();
    return kill.call(process, pid, signal);
  };
  process.kill = watched;
  return () => {
    if (process.kill === watched) process.kill = kill;
  };
}

const onExit = (code: number): void =>
  code !== 0 || failing || jobsInContext().length > 0 ? recordError(code) : recordStop([...runs], true);

/**
 * This listener runs first and is removed as it runs, so the app's listeners see the same listener count as without it.
 * The signal-exit package is not used, because it kills a process whose own `once` listener has just begun a shutdown.
 */
function onSignal(signal: NodeJS.Signals): void {
  const isFatal = process.listenerCount(signal) === 0;
  if (isFatal || signal === 'SIGTERM' || signal === 'SIGINT') recordStop([...runs], isFatal);
  // Windows can report SIGHUP but not send it.
  if (isFatal) process.kill(process.pid, process.platform === 'win32' ? 'SIGINT' : signal);
  else inNextTurn(() => listening && listenForSignals());
}

function listenForSignals(): void {
  for (const signal of STOP_SIGNALS)
    if (!process.listeners(signal).includes(onSignal)) process.prependOnceListener(signal, onSignal);
}

function listen(): void {
  listening = true;
  process.on('uncaughtExceptionMonitor', onError).prependListener('exit', onExit);
  // Listen only if the app does: adding the first listener would stop a rejection from becoming an uncaught exception.
  if (process.listenerCount('unhandledRejection') > 0) process.prependListener('unhandledRejection', onError);
  listenForSignals();
}

function stopListening(): void {
  if (runs.size > 0 || !listening) return;
  listening = false;
  currentJobs.disable();
  restoreKill?.();
  restoreKill = undefined;
  process.off('uncaughtExceptionMonitor', onError).off('unhandledRejection', onError).off('exit', onExit);
  for (const signal of STOP_SIGNALS) process.off(signal, onSignal);
}

// If this package is loaded more than once, all copies use the first copy's functions and so share one list of runs.
export const endings = shared('endings', { inJobContext, oldestRunning, watch, unwatch, recordClose });
