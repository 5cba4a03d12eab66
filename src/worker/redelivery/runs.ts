import { isRecord } from '../../base/options.js';

// The records in a ledger, and how they add up.

/** A retry that has started and is not known to have ended. If its process has gone, it died with it. */
export interface Run {
  /** The request's key. */
  key: string;
  /** The id of the process. */
  by: string;
  /** When it started, in Unix milliseconds on that process's clock. */
  at: number;
  /** For how many milliseconds after that the process is known to have lived. */
  lived: number;
  /** It had outlived its earlier runs when another request began its last run. */
  excused?: boolean;
}

/** By run id. */
export type Runs = Map<string, Run>;

/** What one process has to tell. With no more than `by` and `now`, it says that the process is still alive. */
export interface Change {
  by: string;
  now: number;
  /** Request keys, by run id. */
  started?: Record<string, string>;
  excused?: string[];
  ended?: string[];
}

/** What is left behind by requests that expired in their queue is forgotten after this long, or beyond this many. */
export const KEEP_FOR = 24 * 3600 * 1000;
const MAX_RUNS = 20_000;

/**
 * Applies every change, in order, to the latest summary. A change that was written while a summary was being made is
 * ahead of it in the queue and not part of it. Applying one that is part of it does no harm. Whatever is malformed is
 * left out.
 */
export function addUp(records: unknown[], now: number): Runs {
  const valid = records.filter(isRecord);
  const summary = valid.map((record) => record.runs).findLast(isRecord) ?? {};
  const runs: Runs = new Map(Object.entries(summary).filter((entry): entry is [string, Run] => isRun(entry[1])));
  const aliveAt = new Map<string, number>();
  for (const { by, now: at, started, excused, ended } of valid) {
    if (typeof by !== 'string' || typeof at !== 'number') continue;
    aliveAt.set(by, at);
    for (const [id, key] of Object.entries(isRecord(started) ? started : {})) {
      if (typeof key === 'string') runs.set(id, { key, by, at, lived: 0 });
    }
    for (const id of Array.isArray(excused) ? excused : []) {
      const run = runs.get(id);
      if (run) run.excused = true;
    }
    for (const id of Array.isArray(ended) ? ended : []) runs.delete(id);
  }
  for (const run of runs.values()) run.lived = Math.max(run.lived, (aliveAt.get(run.by) ?? 0) - run.at);
  return new Map([...runs].filter(([, run]) => now - (run.at + run.lived) < KEEP_FOR).slice(-MAX_RUNS));
}

const isRun = (run: unknown): run is Run =>
  isRecord(run) &&
  typeof run.key === 'string' &&
  typeof run.by === 'string' &&
  typeof run.at === 'number' &&
  typeof run.lived === 'number';
