import { ignore } from '../../base/time.js';
import type { ConfirmChannel } from '../../transport/confirm-channel.js';
import { copyOf } from '../../transport/copy.js';
import type { Link } from '../../transport/link.js';
import type { Delivery, Outgoing } from '../../transport/transport.js';
import { numberIn } from '../../wire/headers.js';
import { COUNTED } from '../../wire/parking.js';
import type { Job } from '../job.js';

const MAX_SURVIVED = 100_000;

const turnOf = ({ headers }: Delivery): number => numberIn(headers?.[COUNTED.turn]);

function runsOf({ headers }: Delivery): number {
  const runs = numberIn(headers?.[COUNTED.runs]);
  return Number.isInteger(runs) && runs > 0 ? runs : 1;
}

/** Whether this is a copy that has more to tell than the first delivery, which every count assumes. */
export const carriesCount = (request: Delivery): boolean => runsOf(request) > 1 || turnOf(request) > 0;

/** Whether this is a copy whose run is already counted, on its first delivery. */
export const hasTurn = (request: Delivery): boolean => !request.redelivered && turnOf(request) > 0;

/**
 * Counts runs where there can be no ledger. A request that is to run is first replaced in its queue by a copy that
 * carries its count, and whichever worker gets the copy runs it. If that copy is redelivered, the run counts.
 */
export class Copies {
  readonly #replacing = new Set<Promise<unknown>>();
  /** The runs that lost their channel and not their process. */
  readonly #survived = new Set<string>();

  constructor(
    private readonly link: Link,
    private readonly confirms: ConfirmChannel,
  ) {}

  /** How many processes have died with the request since its first delivery. */
  deathsOf({ request }: Job, key: string): number {
    const died = request.redelivered && turnOf(request) > 0 && !this.#survived.has(`${key} ${turnOf(request)}`);
    return runsOf(request) - 1 + Number(died);
  }

  survived({ request }: Job, key: string): void {
    if (this.#survived.size >= MAX_SURVIVED) this.#survived.clear();
    this.#survived.add(`${key} ${turnOf(request)}`);
  }

  /** Resolves once the broker has confirmed or refused the copies that have been published so far. */
  confirmed(): Promise<unknown> {
    return Promise.all(this.#replacing);
  }

  /** A copy can arrive before the broker has its original's ack, and a crash then would leave both in the queue. */
  async settled({ acks }: Job): Promise<void> {
    await this.confirmed();
    acks.flush();
    await acks.channel.sync().catch(ignore);
  }

  /** Publishes a copy, and acks the original once the broker has that. Resolves to whether it has. */
  replace(job: Job, runs: number, withTurn: boolean): Promise<boolean> {
    const replacing = this.confirms.publish(job.queue, countedCopy(job, runs, withTurn)).then((problem) => {
      if (problem) return this.#warn(job, problem);
      job.acks.finished(job.request.tag);
      return true;
    });
    this.#replacing.add(replacing);
    return replacing.finally(() => this.#replacing.delete(replacing));
  }

  /**
   * Takes back the count of a run, in a process that cannot wait for a confirm. A full queue may refuse the copy, so
   * this is done only for a call that the broker does not promise to keep, and whose caller learns of it by its deadline.
   */
  replaceNow(job: Job): void {
    // The copy has no turn, because the broker may well deliver it to this very process.
    const copy = countedCopy(job, runsOf(job.request), false);
    if (copy.persistent || !copy.replyTo || job.ttl === Infinity || job.finished || job.stopped) return;
    // The consumer does not ack a job that was stopped for this reason.
    job.stopped = 'closed';
    job.acks.channel.publish('', job.queue, copy);
    job.acks.finished(job.request.tag);
  }

  #warn({ queue, acks }: Job, problem: string): false {
    if (!acks.channel.open) return false;
    this.link.warnOnce(
      { queue },
      `A redelivered request on ${JSON.stringify(queue)} cannot be replaced by a copy, so its run may not be counted for maxDeliveries: ${problem}`,
    );
    return false;
  }
}

function countedCopy({ request }: Job, runs: number, withTurn: boolean): Outgoing {
  const headers = { [COUNTED.runs]: runs, [COUNTED.turn]: withTurn ? Date.now() : undefined };
  return { ...copyOf(request, headers), expiration: request.expiration };
}
