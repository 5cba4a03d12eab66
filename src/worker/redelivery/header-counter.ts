import { messageOf } from '../../base/log.js';
import { ignore } from '../../base/time.js';
import { copyOf, publishConfirmed } from '../../transport/copy.js';
import type { Link } from '../../transport/link.js';
import type { Delivery } from '../../transport/transport.js';
import { numberIn } from '../../wire/headers.js';
import { COUNTED } from '../../wire/parking.js';
import { schedule } from './schedule.js';
import type { RunCounter, Suspect } from './suspect.js';

/** After giving a request its last run, the schedule waits this long for the copy to come back. */
const RETURN_TIME = 50;
const MAX_SURVIVED = 100_000;

const turnOf = ({ job }: Suspect): number => numberIn(job.request.headers?.[COUNTED.turn]);
const runKeyOf = (suspect: Suspect): string => `${suspect.key} ${turnOf(suspect)}`;

/**
 * Counts runs for an account that may not use a ledger. When a suspect's turn comes, it is replaced in its queue by a
 * copy that carries the count, and whichever worker gets the copy runs it at once. If the copy is redelivered, that
 * run counts.
 */
export class HeaderCounter implements RunCounter {
  readonly #replacing = new Set<Promise<unknown>>();
  /** The runs that lost their channel and not their process. */
  readonly #survived = new Set<string>();
  readonly #tookTurn = new WeakSet<Suspect>();
  #lastProblem: string | undefined;

  constructor(private readonly link: Link) {}

  count(suspects: Suspect[]): void {
    const latest = suspects.reduce((most, suspect) => Math.max(most, turnOf(suspect) || 0), 0);
    for (const suspect of suspects) {
      const crashed = turnOf(suspect) > 0 && !this.#survived.delete(runKeyOf(suspect));
      suspect.runs = runsBefore(suspect) + Number(crashed);
      // The time of the crash is not known, only that it came after the latest turn.
      if (crashed) suspect.lifetimes = [latest - turnOf(suspect)];
    }
  }

  /** Whether this is a copy whose turn has come, on its first delivery. */
  hasTurn(suspect: Suspect): boolean {
    return !suspect.job.request.redelivered && turnOf(suspect) > 0;
  }

  async takeTurn(suspect: Suspect): Promise<void> {
    suspect.runs = runsBefore(suspect);
    // It would get the blame if the other suspect crashed while it waited, so it gives its turn back.
    if (!schedule.startNow(suspect)) {
      suspect.state = 'over';
      return suspect.decide((await this.#replace(suspect, undefined)) ? 'gone' : 'run');
    }
    this.#tookTurn.add(suspect);
    // A copy can arrive before its original is acked, and a crash then would leave both in the queue.
    await Promise.all(this.#replacing);
    suspect.decide('run');
  }

  async start(suspect: Suspect): Promise<void> {
    if (!(await this.#replace(suspect, Date.now()))) return suspect.decide('run');
    suspect.decide('gone');
    if (suspect.onLastRun) await new Promise((resolve) => setTimeout(resolve, RETURN_TIME));
  }

  interrupted(suspect: Suspect): void {
    if (!this.#tookTurn.has(suspect)) return;
    if (this.#survived.size >= MAX_SURVIVED) this.#survived.clear();
    this.#survived.add(runKeyOf(suspect));
  }

  async handBack(suspect: Suspect): Promise<void> {
    const { job } = suspect;
    if (!this.#tookTurn.has(suspect) || job.finished || job.stopped) return;
    // The consumer leaves a job that was stopped in this way unacked.
    job.stop('closed');
    await this.#replace(suspect, undefined);
  }

  /** Puts a request back in its queue as a message of its own. Resolves to whether the broker took it. */
  separate(suspect: Suspect): Promise<boolean> {
    return this.#replace(suspect, undefined);
  }

  /** Publishes the copy and acks the original. Resolves to whether the broker took the copy. */
  #replace(suspect: Suspect, turn: number | undefined): Promise<boolean> {
    const { job, runs } = suspect;
    const copy = copyOf(job.request, { [COUNTED.runs]: runs, [COUNTED.turn]: turn });
    if (job.remaining() < Infinity) copy.expiration = String(Math.min(Math.ceil(job.remaining()), job.ttl));
    const replacing = publishConfirmed(this.link, job.queue, copy).then(
      async () => {
        job.acks.finished(job.request.tag);
        job.acks.flush();
        await job.acks.channel.sync().catch(ignore);
        return true;
      },
      (error) => {
        if (job.acks.channel.open) this.#warn(job.queue, messageOf(error));
        return false;
      },
    );
    this.#replacing.add(replacing);
    return replacing.finally(() => this.#replacing.delete(replacing));
  }

  #warn(queue: string, problem: string): void {
    if (problem === this.#lastProblem) return;
    this.#lastProblem = problem;
    this.link.logger.warn({ queue }, `A run on ${JSON.stringify(queue)} is not counted for maxDeliveries: ${problem}`);
  }
}

/** Whether this is a copy that has more to tell than the first delivery, which every count assumes. */
export function carriesCount({ headers }: Delivery): boolean {
  return numberIn(headers?.[COUNTED.runs]) > 1 || numberIn(headers?.[COUNTED.turn]) > 0;
}

function runsBefore({ job }: Suspect): number {
  const runs = numberIn(job.request.headers?.[COUNTED.runs]);
  return Number.isInteger(runs) && runs > 0 ? runs : 1;
}
