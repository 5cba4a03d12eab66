import { AsyncLocalStorage } from 'node:async_hooks';
import { inNeutralContext } from '../../base/async-context.js';
import { shared } from '../../base/copies.js';
import { inMicrotask, inNextTurn } from '../../base/turns.js';
import { describeThrown, toReason } from '../broker/parked-reason.js';
import type { Job } from '../job.js';

// A process that is ending says why, so that its end counts against the right requests. This file listens to the
// process only while a run is being counted, and so costs nothing while all requests are on their first delivery.

/** A run that counts against its request if the process dies without saying why. */
export interface CountedRun {
  readonly job: Job;
  /** An uncaught error has come from this run, or may have. A later orderly stop does not clear it. */
  mayHaveCrashed?: boolean;
  /** Another counted run has started in this process. */
  recordNeighbour(): void;
  /** The process is ending because of this run. */
  recordCrash(error: string | undefined): void;
  /** The process is stopping for a reason that has nothing to do with this run. */
  recordOrderlyStop(isExiting: boolean): void;
  /** Writes what has been recorded to the socket, synchronously. */
  flush(): void;
}

/** SIGTERM and SIGINT always mean a stop. The other signals mean one only if the app does not listen for them. */
const STOP_SIGNALS: NodeJS.Signals[] = ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGQUIT', 'SIGUSR2'];

const runs = new Set<CountedRun>();
const currentJobs = new AsyncLocalStorage<Job | Job[]>();
/** The latest uncaught error in each job's async context. */
const errors = new WeakMap<Job, unknown>();
/** The jobs in whose async context an uncaught error was thrown. It is set only while that error's listeners run. */
let failing: Job[] | undefined;
let listening = false;
/** Puts the real `process.kill` back. It is set from the first uncaught error until listening stops. */
let restoreKill: (() => void) | undefined;

/** Runs a request, or a batch, in an async context by which its uncaught errors can be traced back to it. */
const inJobContext = <Result>(jobs: Job | Job[], run: () => Result): Result =>
  listening ? currentJobs.run(jobs, run) : run();

function oldestRunning(): CountedRun | undefined {
  for (const run of runs) if (!run.job.isOver) return run;
}

function watch(run: CountedRun): void {
  runs.add(run);
  // A signal's listeners all run in the context in which the first was added, which must not be that of a request.
  if (!listening) inNeutralContext(listen);
}

function unwatch(run: CountedRun): void {
  // A signal that came while the event loop was busy is lost if its listener goes before the loop has polled again.
  if (runs.delete(run) && runs.size === 0) inNextTurn(() => inNextTurn(stopListening));
}

/** Whether the code that is running now is the app's response to an uncaught error. */
const isRespondingToError = (): boolean => failing !== undefined || jobsInContext().some((job) => errors.has(job));

/** A worker is closing. That is an orderly stop, unless the app does it because of an uncaught error. */
function recordClose(closing: CountedRun[]): void {
  if (isRespondingToError()) recordError();
  else recordStop(closing, false);
}

function recordStop(stopping: CountedRun[], isExiting: boolean): void {
  for (const run of stopping) if (!run.mayHaveCrashed) run.recordOrderlyStop(isExiting);
  for (const run of stopping) run.flush();
}

/** An error on a pooled socket has the context of the request that opened it, so finished jobs are left out. */
const jobsInContext = (): Job[] => [currentJobs.getStore() ?? []].flat().filter((job) => !job.isOver);

/**
 * Records an end that an error or `process.exit` has caused. It is a crash only if it is traced to exactly one job, and
 * otherwise an unexplained death for each run that may have caused it. `exitCode` is missing while workers still close.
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

/** An app may respond to an error by signalling itself. That would look like a deploy, as a signal names no sender. */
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
 * This listener runs first and is removed as it runs, so the app's listeners see the process as it would be without it.
 * That is why signal-exit is not used: it kills a process whose own `once` listener has just begun to shut down.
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
  // Without a listener a rejection becomes an uncaught exception, and adding the first listener would prevent that.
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

// Every bundled copy of this package uses the functions of the first bundled copy, so the process has one list of runs.
export const endings = shared('endings', { inJobContext, oldestRunning, watch, unwatch, recordClose });
