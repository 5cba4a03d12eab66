import type { Admission } from '../consumer.js';
import type { Job } from '../job.js';
import type { History } from './decide.js';

/** A request that has been delivered to a worker before. `key` is the same for all its deliveries. */
export interface Redelivery {
  readonly job: Job;
  readonly key: string;
}

/** Counts the processes that died while they ran a request, either in the ledger or in the request's headers. */
export interface Counter {
  /** For how many milliseconds a process that looks dead may still turn out to have only lost its connection. */
  readonly reconnectTime: number;
  historyOf(request: Redelivery): History;
  /** Returns false if the request may not run alone yet, even though no other suspect is running in this process. */
  mayRunAlone?(request: Redelivery): boolean;
  /** Counts the run that is about to start. Returns `leave` if the request has gone back to its queue instead. */
  beforeRun(request: Redelivery, history: History, alone: boolean): Admission | Promise<Admission>;
  /** Ensures that a death while the request waits is not counted. Resolves to true if the request was republished. */
  beforeWait?(request: Redelivery, history: History): Promise<boolean> | undefined;
  /** Stops counting against other requests the process deaths that the parked request has caused. */
  afterParking?(request: Redelivery, history: History): void;
}
