import type { Admission } from '../consumer.js';
import type { Job } from '../job.js';
import type { History } from './decide.js';

/** A request that a worker has had before. `key` is the same for all its deliveries. */
export interface Redelivery {
  readonly job: Job;
  readonly key: string;
}

/** One way of counting the processes that have died while they ran a request. */
export interface Counter {
  /** For how many milliseconds a process that looks dead may still turn out to have only lost its connection. */
  readonly reconnectTime: number;
  historyOf(request: Redelivery): History;
  /** Returns false if the request has to wait before it runs alone, even though this process runs no suspect. */
  mayRunAlone?(request: Redelivery): boolean;
  /** Counts the run that is about to start. Gives `leave` if the request has gone back to its queue instead. */
  beforeRun(request: Redelivery, history: History, alone: boolean): Admission | Promise<Admission>;
  /** Keeps a death from counting while the request waits. Resolves to true if the request has left this worker. */
  beforeWait?(request: Redelivery, history: History): Promise<boolean> | undefined;
  /** Forgets the deaths that the parked request explains. */
  afterParking?(request: Redelivery, history: History): void;
}
