// A process that is killed cannot report which request caused its death, so each request that it was running becomes a
// "suspect". A suspect runs "alone" if no other suspect runs in the same process. Ordinary requests may still run
// there.

/** What is known of a redelivered request's earlier runs. */
export interface History {
  /** A run has answered the request, and only the ack was lost. */
  answered: boolean;
  /** A process that lost its connection during an event-loop stall is still running the request. */
  stalled: boolean;
  /** How many processes ended with an uncaught error or a `process.exit` that was traced to this request. */
  crashes: number;
  /** How many processes died while they ran the request, with no cause recorded, as after SIGKILL. */
  unexplainedDeaths: number;
  /** In at least one of the unexplained deaths, the request was the only suspect in the process. */
  diedAlone: boolean;
  /** The death to name in the parking reason: the latest death with a known error, or else the latest death. */
  lastDeath?: { host?: string; error?: string };
}

export interface Situation {
  maxDeliveries: number;
  /** Whether this process is running a suspect, and whether that suspect has to be alone. */
  neighbour: 'none' | 'shared' | 'alone';
  /** Whether a process that looks dead, but has only lost its connection, has had time to reconnect and report. */
  hasWaited: boolean;
}

export type Decision = 'run' | 'run alone' | 'wait' | 'ack' | 'park';

/** Adds 1 for the first delivery, which is never recorded and so is assumed to have killed a process. */
export const deathsIn = ({ crashes, unexplainedDeaths }: History): number => 1 + crashes + unexplainedDeaths;

/** Decides what becomes of a redelivered request. */
export function decide(history: History, { maxDeliveries, neighbour, hasWaited }: Situation): Decision {
  const { answered, stalled, crashes, unexplainedDeaths, diedAlone } = history;
  if (answered) return 'ack';
  if (stalled) return 'wait';

  const runsLeft = maxDeliveries - deathsIn(history);
  if (unexplainedDeaths === 0) return runsLeft > 0 ? 'run' : 'park';

  // Any request in the process may have caused an unexplained death, so a suspect is never parked only for deaths that
  // it shared with other suspects. Its last allowed run is alone, which shows whether it is the cause.
  if (runsLeft <= 0 && (crashes > 0 || diedAlone)) return hasWaited ? 'park' : 'wait';
  if (runsLeft <= 1) return neighbour === 'none' ? 'run alone' : 'wait';
  return neighbour === 'alone' ? 'wait' : 'run';
}
