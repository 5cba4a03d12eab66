import { within } from '../../base/time.js';
import type { Suspect } from './suspect.js';

/** The milliseconds between two starts, and the most that the gaps of one batch add up to, if deadlines allow. */
const FIRST_RETRY = { gap: 5, total: 200 };
const LATER_RETRY = { gap: 50, total: 4000 };
/** A request whose process died within this many milliseconds of its start gets a head start on the others. */
const AT_ONCE = 10;
const HEAD_START = 40;
const MAX_HEAD_STARTS = 4;
/** A suspect waits for a quarter of the time that it has left, up to this, before it starts beside another. */
const MAX_PATIENCE = 2000;
/** How long a run is feared when nothing is known of how soon the earlier crashes came. */
const UNKNOWN_DANGER = { lastRun: 30_000, otherRun: 1000 };
/** A broker that is slow to record one start holds up the next for no longer than this. */
const RECORD_TIMEOUT = 1000;
const RECHECK = 20;

interface Waiting {
  suspect: Suspect;
  /** Sorts the suspects, by its first number and then by its second. */
  rank: [number, number];
  /** How long after its start the next suspect may start. */
  gap: number;
  patientUntil: number;
}

/**
 * Decides when suspects start, so that the culprit stands out by its last run and the others lose little time.
 *
 * Retries overlap, but start a few milliseconds apart, and further apart the second time. A culprit is the request
 * whose process died equally long after its start each time, so that one gets its last run first. A last run is alone
 * among suspects, until it has outlived its earlier runs and others have waited long enough.
 */
class Schedule {
  #waiting: Waiting[] = [];
  /** When each started, on the `performance.now()` clock. */
  readonly #running = new Map<Suspect, number>();
  #nextStart = 0;
  #recording = false;
  #timer: NodeJS.Timeout | undefined;

  /** Adds suspects, or ranks them again after their counts have changed. */
  add(suspects: Suspect[]): void {
    const given = new Set(suspects);
    const lifetimeOf = (suspect: Suspect): number => suspect.lifetimes.at(-1) ?? Infinity;
    const prime = suspects
      .filter((suspect) => lifetimeOf(suspect) < AT_ONCE)
      .sort((a, b) => lifetimeOf(a) - lifetimeOf(b))
      .slice(0, MAX_HEAD_STARTS);
    this.#waiting = this.#waiting.filter(({ suspect }) => !given.has(suspect));
    for (const suspect of suspects) {
      const { job, runs } = suspect;
      const { gap, total } = runs > 1 ? LATER_RETRY : FIRST_RETRY;
      const isPrime = prime.includes(suspect);
      suspect.state = 'waiting';
      this.#waiting.push({
        suspect,
        rank: rankOf(suspect, isPrime),
        gap: isPrime ? HEAD_START : Math.min(gap, Math.min(total, job.remaining() / 4) / suspects.length),
        patientUntil: job.arrivedAt + Math.min((job.deadline - job.arrivedAt) / 4, MAX_PATIENCE),
      });
    }
    this.#waiting.sort((a, b) => a.rank[0] - b.rank[0] || a.rank[1] - b.rank[1]);
    this.#advanceIn(0);
  }

  /** Enters a suspect whose run is already counted. Returns false if that is its last run and it would not be alone. */
  startNow(suspect: Suspect): boolean {
    const now = performance.now();
    for (const [other, since] of suspect.onLastRun ? this.#running : []) {
      // The request that this one is a copy of may not have left yet.
      if (other.key !== suspect.key && now < since + dangerOf(other)) return false;
    }
    suspect.state = 'running';
    this.#running.set(suspect, now);
    return true;
  }

  remove(suspect: Suspect): void {
    if (this.#running.delete(suspect)) this.#advanceIn(0);
    else this.#waiting = this.#waiting.filter((entry) => entry.suspect !== suspect);
    if (this.#waiting.length === 0) clearTimeout(this.#timer);
  }

  #advanceIn(ms: number): void {
    clearTimeout(this.#timer);
    if (this.#waiting.length > 0 && !this.#recording) this.#timer = setTimeout(() => void this.#advance(), ms);
  }

  async #advance(): Promise<void> {
    const now = performance.now();
    // The consumer drops a request that has expired.
    for (const { suspect } of this.#waiting) if (!suspect.job.wanted()) suspect.decide('run');
    this.#waiting = this.#waiting.filter(({ suspect }) => !suspect.job.stopped);
    const patientUntil = this.#waiting.reduce((least, entry) => Math.min(least, entry.patientUntil), Infinity);
    if (this.#running.size === 0) this.#nextStart = now;

    // Whatever has come due while the last start was being recorded starts together.
    const records: (Promise<void> | undefined)[] = [];
    for (let next = this.#waiting[0]; next && this.#nextStart <= now; next = this.#waiting[0]) {
      const { suspect, gap } = next;
      if (!this.#mayStart(suspect, now, now >= patientUntil)) {
        this.#nextStart = now + RECHECK;
        break;
      }
      for (const other of suspect.onLastRun ? this.#running.keys() : []) {
        if (other.onLastRun) records.push(other.counter.excuse?.(other));
      }
      this.#waiting.shift();
      this.#nextStart += gap;
      suspect.state = 'running';
      this.#running.set(suspect, now);
      records.push(suspect.counter.start(suspect));
    }
    if (records.length > 0) {
      this.#recording = true;
      await within(RECORD_TIMEOUT, Promise.all(records));
      this.#recording = false;
    }
    this.#advanceIn(this.#running.size === 0 ? 0 : Math.max(0, this.#nextStart - performance.now()));
  }

  #mayStart(suspect: Suspect, now: number, impatient: boolean): boolean {
    for (const [other, since] of this.#running) {
      if (!suspect.onLastRun && !other.onLastRun) continue;
      if (!impatient || (suspect.onLastRun && now < since + dangerOf(other))) return false;
    }
    return true;
  }
}

function rankOf({ onLastRun, lifetimes, runs }: Suspect, isPrime: boolean): [number, number] {
  const latest = lifetimes.at(-1) ?? 0;
  if (onLastRun) return [0, lifetimes.length > 1 ? Math.max(...lifetimes) - Math.min(...lifetimes) : latest];
  if (isPrime) return [1, latest];
  // The order stays as it was, so that of two culprits the same one strikes first.
  return [runs > 1 ? 2 : 3, -latest];
}

const dangerOf = ({ crashesWithin, onLastRun }: Suspect): number =>
  crashesWithin ?? UNKNOWN_DANGER[onLastRun ? 'lastRun' : 'otherRun'];

/** A crash takes the whole process, so all workers and queues in it share one schedule. */
export const schedule = new Schedule();
