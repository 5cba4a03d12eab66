import { shared } from '../../base/copies.js';
import type { Job } from '../job.js';
import type { History, Situation } from './decide.js';

// A crash takes the whole process, so one list holds the suspects of all its workers and queues. Every bundled copy of
// this package shares that list.

/** The suspects that are running. A suspect that runs alone is the only entry. */
const running = shared('suspects', new Map<Job, 'shared' | 'alone'>());
const listeners = shared('waiting for suspects', new Set<() => void>());

export const neighbour = (): Situation['neighbour'] => running.values().next().value ?? 'none';

/** Notes that the job is about to run, if its history makes it a suspect. */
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
