import { ignore } from '../../base/time.js';
import { copyOf } from '../../transport/copy.js';
import { countQueue } from '../../transport/refusable.js';
import type { Delivery, Outgoing } from '../../transport/transport.js';
import { numberIn } from '../../wire/headers.js';
import { COUNTED } from '../../wire/parking.js';
import type { Admission } from '../consumer.js';
import type { Job } from '../job.js';
import type { Counter, Redelivery } from './counter.js';
import { deathsIn, type History } from './decide.js';
import { enterIfSuspect, leave } from './neighbours.js';
import type { Interruption, Parts, Runs } from './runs.js';

// Where there can be no ledger, the count travels in the request's headers. A message cannot be changed, so a request
// that is to run is replaced in its queue by a copy whose run is counted in advance. Whichever worker gets that copy runs
// it. If the copy is redelivered, its process is taken to have died, even if the handler had not started.

const MAX_SURVIVED = 100_000;
const COPY_TRAVEL_TIME = 250;
/** A call with less time left than this is not moved behind a backlog. If it kills workers, its deadline stops it. */
const SHORT_CALL = 20_000;

const countedAt = ({ headers }: Delivery): number => numberIn(headers?.[COUNTED.countedAt]);

function countOf({ headers }: Delivery): number {
  const runs = numberIn(headers?.[COUNTED.runs]);
  return Number.isInteger(runs) && runs > 0 ? runs : 1;
}

/** Whether the headers have more to tell than the first delivery, which every count assumes. */
export const carriesCount = (request: Delivery): boolean => countOf(request) > 1 || countedAt(request) > 0;

const isRunCounted = (request: Delivery): boolean => !request.redelivered && countedAt(request) > 0;

/** RabbitMQ 4.3 adds only `x-acquired-count` if it takes a message back from a consumer that is alive, as on a cancel. */
const hasFailed = ({ redelivered, headers }: Delivery): boolean =>
  redelivered && !(headers?.['x-acquired-count'] && !headers['x-delivery-count']);

export class HeaderCounter implements Counter {
  readonly reconnectTime = 0;
  /** Resolves once the broker has confirmed or refused the copies that have been published so far. */
  confirmed: Promise<unknown> = Promise.resolve();
  /** The counted runs that lost their channel while this process lived on. Their redelivery is not a death. */
  readonly #survived = new Set<string>();
  #backlog: Promise<boolean> | undefined;
  /** The copy that was last published to run alone, and the time until which it holds back other such copies. */
  #aloneCopy: { key: string; until: number } | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly runs: Runs,
    /** Resolves when the redeliveries that have arrived so far have been decided. */
    private readonly decided: () => Promise<void> | undefined,
  ) {}

  async gather(requests: Redelivery[]): Promise<void> {
    const counted = requests.find(({ job }) => isRunCounted(job.request));
    if (counted) await this.#syncAcks(counted.job);
  }

  historyOf({ job: { request }, key }: Redelivery): History {
    const died = hasFailed(request) && countedAt(request) > 0 && !this.#survived.has(`${key} ${countedAt(request)}`);
    const unexplainedDeaths = countOf(request) - 1 + Number(died);
    const diedAlone = died && numberIn(request.headers?.[COUNTED.aloneAt]) === countedAt(request);
    return { answered: false, stalled: false, crashes: 0, unexplainedDeaths, diedAlone };
  }

  mayRunAlone({ job }: Redelivery): boolean {
    return isRunCounted(job.request) || !this.#aloneCopy || performance.now() >= this.#aloneCopy.until;
  }

  async beforeRun({ job, key }: Redelivery, history: History, alone: boolean): Promise<Admission> {
    if (!isRunCounted(job.request)) {
      if (job.remaining() < SHORT_CALL && (await this.#hasBacklog(job))) return this.#runUncounted(job, key);
      leave(job);
      // Two copies that are to run alone could meet in one process, and a death would then count against both. So no
      // other is published until this one has come back, or has had time to reach another worker.
      if (alone) this.#aloneCopy = { key, until: Infinity };
      // A quorum queue redelivers a message that was on its way to a cancelled consumer, which would look like a death.
      await this.parts.consumer.subscription.adjusted;
      const isReplaced = job.acks.channel.open && (await this.replace(job, deathsIn(history), { alone }));
      if (this.#aloneCopy?.key === key) this.#aloneCopy.until = performance.now() + COPY_TRAVEL_TIME;
      if (isReplaced || !job.acks.channel.open) return 'leave';
      enterIfSuspect(job, history, alone);
      return this.#runUncounted(job, key);
    }
    if (this.#aloneCopy?.key === key) this.#aloneCopy = undefined;
    this.runs.start(job, { key, alone, uncount: (why) => this.#uncount({ job, key }, why, alone) });
    if (alone) {
      // A death would count against the other counted copies that have come here, so they have to be put back first.
      await this.#syncAcks(job);
      await this.decided();
      await this.#syncAcks(job);
    }
    return 'run';
  }

  beforeWait({ job }: Redelivery, history: History): Promise<boolean> | undefined {
    return isRunCounted(job.request) ? this.replace(job, deathsIn(history)) : undefined;
  }

  /**
   * Publishes a copy, and acks the original once the broker has confirmed the copy. Resolves to whether the broker did.
   * With `nextRun`, the copy's run is counted in advance.
   */
  replace(job: Job, runs: number, nextRun?: { alone: boolean }): Promise<boolean> {
    const replacing = this.parts.confirms.publish(job.queue, copyWithCount(job, runs, nextRun)).then((problem) => {
      if (problem) return this.#warn(job, problem);
      job.acks.finished(job.request.tag);
      return true;
    });
    this.confirmed = this.confirmed.then(() => replacing).catch(ignore);
    return replacing;
  }

  #runUncounted(job: Job, key: string): Admission {
    // The consumer drops the jobs of a lost channel, so nothing would ever end a run that started for one now.
    if (!job.acks.channel.open) {
      leave(job);
      return 'leave';
    }
    this.runs.start(job, { key });
    return 'run';
  }

  /** Requests that arrive together share one look at the queue. Without an answer, no backlog is assumed. */
  #hasBacklog({ queue }: Job): Promise<boolean> {
    this.#backlog ??= countQueue(this.parts.link, queue)
      .then(
        ({ messages }) => messages > 0,
        () => false,
      )
      .finally(() => (this.#backlog = undefined));
    return this.#backlog;
  }

  /** A copy can arrive before the broker has its original's ack, and a crash then would leave both in the queue. */
  async #syncAcks({ acks }: Job): Promise<void> {
    await this.confirmed;
    acks.flush();
    await acks.channel.sync().catch(ignore);
  }

  #uncount({ job, key }: Redelivery, why: Interruption, alone: boolean): void {
    const { request } = job;
    if (why === 'channel lost') {
      if (this.#survived.size >= MAX_SURVIVED) this.#survived.clear();
      return void this.#survived.add(`${key} ${countedAt(request)}`);
    }
    if (job.finished || job.stopped) return;
    // The consumer does not ack a job that was stopped as `closed`.
    if (why === 'closing') {
      job.stop('closed');
      return void this.replace(job, countOf(request), { alone });
    }
    // An exiting process cannot wait for a confirm, and a full queue may refuse the copy. So only a call that the
    // broker does not promise to keep is replaced. The copy counts no run, as it may be delivered to this very process.
    const copy = copyWithCount(job, countOf(request));
    if (copy.persistent || !copy.replyTo || job.ttl === Infinity) return;
    job.stopped = 'closed';
    job.acks.channel.publish('', job.queue, copy);
    job.acks.finished(request.tag);
  }

  #warn({ queue, acks }: Job, problem: string): false {
    const what = `A redelivered request on ${JSON.stringify(queue)} cannot be replaced by a copy`;
    if (acks.channel.open)
      this.parts.link.warnOnce({ queue }, `${what}, so its run may not be counted for maxDeliveries: ${problem}`);
    return false;
  }
}

function copyWithCount({ request }: Job, runs: number, nextRun?: { alone: boolean }): Outgoing {
  const at = nextRun && Date.now();
  const aloneAt = nextRun?.alone ? at : undefined;
  const headers = { [COUNTED.runs]: runs, [COUNTED.countedAt]: at, [COUNTED.aloneAt]: aloneAt };
  return { ...copyOf(request, headers), expiration: request.expiration };
}
