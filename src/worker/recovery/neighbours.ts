import type { Job } from '../job.js';
import type { Situation } from './decide.js';

// A crash takes the whole process, so the suspects of all its workers and queues are kept apart here.

/** The suspects that are running. One that runs alone is the only entry. */
const running = new Map<Job, 'shared' | 'alone'>();
const listeners = new Set<() => void>();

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
