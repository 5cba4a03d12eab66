// A process that is killed cannot say which request caused its death. A request that was running in such a process is a
// suspect. A suspect runs "alone" if no other suspect runs in its process, though other requests may.

/** What is known of a redelivered request's earlier runs. */
export interface History {
  /** A run has answered the request, and only the ack was lost. */
  answered: boolean;
  /** A process that has lost its connection in a stall is still running the request. */
  stalled: boolean;
  /** How many processes have ended with an error or an exit that came from this request. */
  crashes: number;
  /** How many processes have died without saying why while they ran the request. */
  unexplainedDeaths: number;
  /** In one of the unexplained deaths, the request was running alone. */
  diedAlone: boolean;
  /** The death that a parked request's reason names: the latest with a known error, or else the latest of all. */
  lastDeath?: { host?: string; error?: string };
}

export interface Situation {
  maxDeliveries: number;
  /** Whether this process is running a suspect, and whether that suspect has to be alone. */
  neighbour: 'none' | 'shared' | 'alone';
  /** Whether a process that looks dead, but has only lost its connection, has had time to reconnect and say so. */
  hasWaited: boolean;
}

export type Decision = 'run' | 'run alone' | 'wait' | 'ack' | 'park';

/** Nothing is recorded about a first delivery, so it is assumed to have cost a process. */
export const deathsIn = ({ crashes, unexplainedDeaths }: History): number => 1 + crashes + unexplainedDeaths;

/** Decides what becomes of a redelivered request. */
export function decide(history: History, { maxDeliveries, neighbour, hasWaited }: Situation): Decision {
  const { answered, stalled, crashes, unexplainedDeaths, diedAlone } = history;
  if (answered) return 'ack';
  if (stalled) return 'wait';

  const runsLeft = maxDeliveries - deathsIn(history);
  if (unexplainedDeaths === 0) return runsLeft > 0 ? 'run' : 'park';

  // Any request in the process may have caused an unexplained death, so a suspect is never parked for shared deaths.
  // The suspect has its last run alone, which shows whether it is the cause.
  if (runsLeft <= 0 && (crashes > 0 || diedAlone)) return hasWaited ? 'park' : 'wait';
  if (runsLeft <= 1) return neighbour === 'none' ? 'run alone' : 'wait';
  return neighbour === 'alone' ? 'wait' : 'run';
}
