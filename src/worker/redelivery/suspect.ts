import { createHash } from 'node:crypto';
import { ignore } from '../../base/time.js';
import type { Delivery } from '../../transport/transport.js';
import { PARKED } from '../../wire/parking.js';
import type { Job, Verdict } from '../job.js';

/** Keeps the count of a request's runs where it outlives this process. No method rejects. */
export interface RunCounter {
  /** Counts a run, and then gives the suspect its verdict. */
  start(suspect: Suspect): Promise<void>;
  /** From now on, a crash is not this run's fault. */
  excuse?(suspect: Suspect): Promise<void>;
  /** The run has lost its channel, and the process has survived. */
  interrupted(suspect: Suspect): void;
  /** The worker is closing, so the run is about to be aborted. */
  handBack(suspect: Suspect): Promise<void>;
  /** The request has been answered and acked. */
  finished?(suspect: Suspect): void;
}

/** A redelivered request, which may be what killed the worker that had it before. */
export class Suspect {
  /** The same for every delivery of one request. */
  readonly key: string;
  /** How many processes may have died with it. The first delivery is never recorded, and is assumed to be one. */
  runs = 1;
  /** For each recorded run, how many milliseconds its process lived after starting it. */
  lifetimes: number[] = [];
  /** If this request is the culprit, it crashes within this many milliseconds. Not always known. */
  crashesWithin: number | undefined;
  state: 'new' | 'waiting' | 'running' | 'parked' | 'over' = 'new';
  /** Whether the consumer has been given its verdict. */
  decided = false;
  decide: (verdict: Verdict) => void = ignore;
  readonly verdict = new Promise<Verdict>((resolve) => {
    this.decide = resolve;
  });

  constructor(
    readonly job: Job,
    readonly maxRuns: number,
    public counter: RunCounter,
  ) {
    this.key = keyOf(job.request);
  }

  /** Whether one more crash gets it parked. */
  get onLastRun(): boolean {
    return this.runs + 1 >= this.maxRuns;
  }
}

/** The body is part of the key, because other callers reuse their ids or send none. */
function keyOf({ correlationId, replyTo, properties, headers, body }: Delivery): string {
  const ids = [correlationId, replyTo, properties?.messageId, properties?.timestamp, headers?.[PARKED.id]];
  return createHash('sha256').update(JSON.stringify(ids)).update(body).digest('base64url').slice(0, 22);
}
