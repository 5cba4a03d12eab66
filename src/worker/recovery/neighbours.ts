import { shared } from '../../base/copies.js';
import type { Job } from '../job.js';
import type { Situation } from './decide.js';

// A crash takes the whole process, so the suspects of all its workers, queues and bundled copies of this package are kept apart here.

/** The suspects that are running. One that runs alone is the only entry. */
const running = shared('suspects', new Map<Job, 'shared' | 'alone'>());
const listeners = shared('waiting for suspects', new Set<() => void>());

export const neighbour = (): Situation['neighbour'] => running.values().next().value ?? 'none';

export function enter(job: Job, how: 'shared' | 'alone'): void {
  running.set(job, how);
}

export function leave(job: Job): void {
  if (!running.delete(job) || running.size > 0) return;
  const due = [...listeners];
  listeners.clear();
  for (const listener of due) listener();
}

export function onceVacant(listener: () => void): void {
  if (running.size > 0) listeners.add(listener);
}
