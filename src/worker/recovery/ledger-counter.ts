import { within } from '../../base/time.js';
import type { Counter, Redelivery } from './counter.js';
import type { History } from './decide.js';
import { endings } from './endings.js';
import { isUnique } from './identity.js';
import type { Ledger } from './ledger.js';
import { isUnderWay, type Run } from './ledger-queue.js';
import type { Liveness } from './liveness.js';
import type { Runs } from './runs.js';

/** A `responsive` worker has answered a liveness probe. A `silent` worker has not, but its liveness queue exists. */
type WorkerState = 'dead' | 'silent' | 'responsive';

/** A worker that has not answered a probe within this many milliseconds is `silent` until the next examination. */
const ANSWER_TIMEOUT = 250;

/**
 * Counts deaths from the ledger, in which workers record each run of a redelivered request. Each call to `examine`
 * makes its own instance.
 */
export class LedgerCounter implements Counter {
  readonly reconnectTime = 2000;
  readonly #workers = new Map<string, WorkerState>();

  constructor(
    private readonly ledger: Ledger,
    private readonly liveness: Liveness,
    private readonly runs: Runs,
  ) {}

  /** Probes each other worker that, according to the ledger, is running any of these requests. */
  async gather(requests: Redelivery[]): Promise<void> {
    const { ledger, liveness } = this;
    const ask = async (by: string): Promise<unknown> => {
      const heard = ledger.heardFrom(by);
      // The broker nacks a publish to a queue that it is deleting, so probe again if the first answer is unclear.
      const exists = (await liveness.exists(by)) ?? (await liveness.exists(by));
      if (!exists) return exists === false && this.#workers.set(by, 'dead');
      return this.#workers.set(by, (await within(ANSWER_TIMEOUT, heard)) ? 'responsive' : 'silent');
    };
    const underWay = requests.flatMap(({ key }) => ledger.runsOf(key)).filter(isUnderWay);
    await Promise.all([...new Set(underWay.map(({ by }) => by))].filter((by) => !liveness.isOwn(by)).map(ask));
  }

  historyOf({ key }: Redelivery): History {
    const [runs, fatal] = [this.ledger.runsOf(key), this.#fatalRuns(key)];
    // A responsive worker still holds the delivery of each of its `running` runs. So such a run belongs to another
    // request with the same key, and is no reason to wait.
    const isStalled = ({ by, state }: Run): boolean => {
      const worker = this.liveness.isOwn(by) ? 'responsive' : this.#workers.get(by);
      return worker === 'silent' || (worker === 'responsive' && state === 'stalled');
    };
    // Count processes, not runs: several requests with the same key may have been in a process that died only once.
    const processes = (some: Run[]): number => new Set(some.map(({ by }) => by)).size;
    return {
      answered: runs.some(({ state }) => state === 'answered'),
      stalled: runs.some((run) => isUnderWay(run) && isStalled(run)),
      crashes: processes(fatal.filter((run) => !isUnderWay(run))),
      unexplainedDeaths: processes(fatal.filter(isUnderWay)),
      diedAlone: fatal.some((run) => isUnderWay(run) && run.alone),
      lastDeath: fatal.findLast(({ error }) => error) ?? fatal.at(-1),
    };
  }

  beforeRun({ job, key }: Redelivery, _history: History, alone: boolean): 'run' {
    // If this is the only counted run in the process, it is also recorded as alone, until another counted run starts.
    const isOnlyRun = !endings.oldestRunning();
    this.runs
      .start(job, { key, alone, fatal: this.#fatalRuns(key) })
      .record({ state: 'running', alone: alone || isOnlyRun });
    return 'run';
  }

  /**
   * If the parked request killed a process while it ran alone, it is taken to have caused its shared deaths too. Those
   * deaths stop counting against other requests, except requests that have also run alone. The death in which it ran
   * alone still counts against any request that started beside it, in case that request was the real cause.
   */
  afterParking({ job, key }: Redelivery, { diedAlone }: History): void {
    const { ledger } = this;
    const fatal = this.#fatalRuns(key);
    const explained = new Set(diedAlone ? fatal.filter(({ alone }) => !alone).map(({ by }) => by) : []);
    for (const run of ledger.all()) {
      if (explained.has(run.by) && !ledger.runsOf(run.key).some(({ alone }) => alone)) ledger.remove(run);
    }
    // Starting a run makes `Runs` remove the parked request's own records once the request has been acked.
    this.runs.start(job, { key, fatal });
    ledger.flush();
  }

  /**
   * Resolves to the answered requests that may be acked without running. If a caller may have sent several identical
   * requests, each `answered` run in the ledger lets only one of them be acked.
   */
  async claimAnswers(requests: Redelivery[]): Promise<Set<Redelivery>> {
    const claims = new Map<Run, Redelivery>();
    const unique = requests.filter(({ job }) => isUnique(job.request));
    for (const request of requests.filter(({ job }) => !isUnique(job.request))) {
      const run = this.ledger.runsOf(request.key).find((each) => each.state === 'answered' && !claims.has(each));
      if (run) claims.set(run, request);
    }
    const taken = await this.ledger.take([...claims.keys()]);
    return new Set([...unique, ...taken.map((run) => claims.get(run) as Redelivery)]);
  }

  /** The request's runs during which the process crashed or died. */
  #fatalRuns(key: string): Run[] {
    const isFatal = (run: Run): boolean =>
      run.state === 'crashed' || (isUnderWay(run) && this.#workers.get(run.by) === 'dead');
    return this.ledger.runsOf(key).filter(isFatal);
  }
}
