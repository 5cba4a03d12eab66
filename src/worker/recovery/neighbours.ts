import { shared } from '../../base/copies.js';
import type { Job } from '../job.js';
import type { History, Situation } from './decide.js';

// A crash kills the whole process, so the suspects (see decide.ts) of all its workers and queues are kept in one map.
// If this package is loaded more than once, all copies share that map.

/** The suspects that are running. A suspect that runs alone is the only entry. */
const running = shared('suspects', new Map<Job, 'shared' | 'alone'>());
const listeners = shared('waiting for suspects', new Set<() => void>());

export const neighbour = (): Situation['neighbour'] => running.values().next().value ?? 'none';

/** Adds a job that is about to start to the running suspects, if its history has an unexplained death. */
export function enterIfSuspect(job: Job, { unexplainedDeaths }: History, alone: boolean): void {
  if (unexplainedDeaths > 0) running.set(job, alone ? 'alone' : 'shared');
}

export function leave(job: Job): void {
  if (!running.delete(job) || running.size > 0) return;
  const due = [...listeners];
  listeners.clear();
  for (const listener of due) listener();
}

export function onceNoSuspectRuns(listener: () => void): void {
  if (running.size > 0) listeners.add(listener);
}
