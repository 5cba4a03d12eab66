import { within } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import type { Channel } from '../../transport/transport.js';
import { Ledger, THIS_PROCESS } from './ledger.js';
import type { Run, Runs } from './runs.js';
import type { RunCounter, Suspect } from './suspect.js';

/** While retries run, the process says that it is alive: often after a start, and then less and less. */
const SIGN_OF_LIFE = { least: 10, most: 1000, shareOfAge: 0.01 };
/** A broker with an alarm reads nothing. The request then runs without waiting for its record. */
const WRITE_TIMEOUT = 2000;
const MAX_EXPLAINED = 1000;

/** For each process whose death was put down to a parked request, of whichever queue, that request's key. */
const explained = new Map<string, string>();
let lastRunId = 0;

/** Counts runs in a ledger, so that a request stays where it is, and is counted only if it really starts. */
export class LedgerCounter implements RunCounter {
  readonly #ledger: Ledger;
  /** What the last reading found. */
  #runs: Runs = new Map();
  /** The runs that died with each suspect. */
  readonly #crashes = new WeakMap<Suspect, Runs>();
  readonly #running = new Map<Suspect, string>();
  #timer: NodeJS.Timeout | undefined;

  constructor(link: Link, queue: string) {
    this.#ledger = new Ledger(link, queue);
  }

  /** Brings the suspects' counts up to date. Rejects if the ledger cannot be read. */
  async count(suspects: Suspect[]): Promise<void> {
    this.#runs = await this.#ledger.read();
    const byKey = new Map<string, Runs>();
    for (const [id, run] of this.#runs) byKey.set(run.key, (byKey.get(run.key) ?? new Map()).set(id, run));
    for (const suspect of suspects) {
      const before = this.#crashes.get(suspect);
      // A run that has started or gone on since the last reading is that of an identical request, in a living process.
      const dead = [...(byKey.get(suspect.key) ?? [])].filter(
        ([id, run]) => run.by !== THIS_PROCESS && (!before || before.get(id)?.lived === run.lived),
      );
      this.#crashes.set(suspect, new Map(dead));
      this.recount(suspect);
    }
  }

  /** Leaves out the crashes that have been put down to another request. */
  recount(suspect: Suspect): void {
    const all = [...(this.#crashes.get(suspect) ?? [])];
    const isExplained = ({ by, key }: Run): boolean => (explained.get(by) ?? key) !== key;
    const ended = all.filter(([, run]) => isExplained(run)).map(([id]) => id);
    if (ended.length > 0) void this.#ledger.write(suspect.job.acks.channel, { ended });
    const crashes = all.map(([, run]) => run).filter((run) => !isExplained(run));
    suspect.runs = 1 + new Set(crashes.filter((run) => !run.excused).map((run) => run.by)).size;
    suspect.lifetimes = crashes.map((run) => run.lived);
    suspect.crashesWithin = crashes.length > 0 ? 1.5 * Math.max(...suspect.lifetimes) + 200 : undefined;
  }

  /** Puts a request's crashes down to it alone, which clears the other requests that were running then. */
  blame(culprit: Suspect): void {
    const processes = new Set([...(this.#crashes.get(culprit)?.values() ?? [])].map((run) => run.by));
    if (explained.size > MAX_EXPLAINED) explained.clear();
    for (const id of processes) explained.set(id, culprit.key);
    const others = [...this.#runs].filter(([, run]) => processes.has(run.by) && run.key !== culprit.key);
    void this.#ledger.write(culprit.job.acks.channel, { ended: others.map(([id]) => id) });
  }

  async start(suspect: Suspect): Promise<void> {
    const id = `${THIS_PROCESS}.${++lastRunId}`;
    const { channel } = suspect.job.acks;
    this.#running.set(suspect, id);
    await within(WRITE_TIMEOUT, this.#ledger.write(channel, { started: { [id]: suspect.key } }));
    if (!this.#running.has(suspect)) return;
    this.#showLife(channel);
    suspect.decide('run');
  }

  async excuse(suspect: Suspect): Promise<void> {
    const id = this.#running.get(suspect);
    if (id) await this.#ledger.write(suspect.job.acks.channel, { excused: [id] });
  }

  interrupted(suspect: Suspect): void {
    void this.#end(suspect, []);
  }

  handBack(suspect: Suspect): Promise<void> {
    return this.#end(suspect, []);
  }

  finished(suspect: Suspect): void {
    // The ack goes first. A handler that answers and then crashes must not lose its count and keep its request.
    suspect.job.acks.flush();
    void this.#end(suspect, [...(this.#crashes.get(suspect)?.keys() ?? [])]);
  }

  async #end(suspect: Suspect, earlier: string[]): Promise<void> {
    const id = this.#running.get(suspect);
    this.#running.delete(suspect);
    const ended = id ? [...earlier, id] : earlier;
    if (ended.length > 0) await this.#ledger.write(suspect.job.acks.channel, { ended });
  }

  /** The last sign of life shows how long after each start the process died. */
  #showLife(channel: Channel, since = performance.now()): void {
    const { least, most, shareOfAge } = SIGN_OF_LIFE;
    const again = async (): Promise<void> => {
      const timer = this.#timer;
      if (this.#running.size === 0 || !channel.open) return;
      await this.#ledger.write(channel, {});
      if (timer === this.#timer) this.#showLife(channel, since);
    };
    clearTimeout(this.#timer);
    this.#timer = setTimeout(again, Math.min(Math.max(least, (performance.now() - since) * shareOfAge), most)).unref();
  }
}
