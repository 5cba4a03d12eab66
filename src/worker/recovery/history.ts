import { within } from '../../base/time.js';
import type { History } from './decide.js';
import type { Ledger } from './ledger.js';
import type { Run } from './ledger-queue.js';
import type { Liveness } from './liveness.js';

/** A worker that is `busy` still has its deliveries, so its run is that of another, equal request. */
type WorkerState = 'dead' | 'silent' | 'busy';

/** A worker that has not answered by then is asked again later. */
const ANSWER_TIMEOUT = 250;

const isUnderWay = ({ state }: Run): boolean => state === 'running' || state === 'stalled';

/** Finds out what has become of each other worker that has one of these runs under way. */
export async function askWorkers(runs: Run[], ledger: Ledger, liveness: Liveness): Promise<Map<string, WorkerState>> {
  const ask = async (by: string): Promise<[string, WorkerState]> => {
    const heard = ledger.heardFrom(by);
    if (!(await liveness.exists(by))) return [by, 'dead'];
    return [by, (await within(ANSWER_TIMEOUT, heard)) ? 'busy' : 'silent'];
  };
  const others = new Set(runs.filter((run) => isUnderWay(run) && !liveness.isOwn(run.by)).map(({ by }) => by));
  return new Map(await Promise.all([...others].map(ask)));
}

/** Sums up the runs of one request. Also returns those that ended with their process. */
export function historyOf(
  runs: Run[],
  workers: Map<string, WorkerState>,
  liveness: Liveness,
): History & { fatal: Run[] } {
  const answered = runs.some(({ state }) => state === 'answered');
  const blamed = runs.filter(({ state }) => state === 'blamed');
  const underWay = runs.filter(isUnderWay);
  const died = underWay.filter(({ by }) => workers.get(by) === 'dead');
  const isTwin = ({ by, state }: Run): boolean =>
    state === 'running' && (workers.get(by) === 'busy' || liveness.isOwn(by));
  const stalled = underWay.some((run) => !died.includes(run) && !isTwin(run));
  // Several equal requests can have been in one process, which died only once.
  const processes = (some: Run[]): number => new Set(some.map(({ by }) => by)).size;
  return {
    answered,
    stalled,
    crashes: processes(blamed),
    unexplainedDeaths: processes(died),
    diedAlone: died.some(({ alone }) => alone),
    fatal: [...blamed, ...died],
  };
}
