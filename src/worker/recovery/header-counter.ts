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

// If the ledger cannot be used, a request's run count travels in its headers. A queued message cannot be edited, so a
// request that is to run is acked and republished as a copy whose run is counted in advance. Any worker may get and run
// that copy. If the copy is redelivered, its process is assumed to have died, even if the handler had not started.

const MAX_SURVIVED = 100_000;
const COPY_TRAVEL_TIME = 250;
/** A call with fewer milliseconds left is not republished behind a backlog. Its deadline ends any crash loop. */
const SHORT_CALL = 20_000;

const countedAt = ({ headers }: Delivery): number => numberIn(headers?.[COUNTED.countedAt]);

function countOf({ headers }: Delivery): number {
  const runs = numberIn(headers?.[COUNTED.runs]);
  return Number.isInteger(runs) && runs > 0 ? runs : 1;
}

/** Whether the headers count any run beyond the first delivery, which is always assumed. */
export const carriesCount = (request: Delivery): boolean => countOf(request) > 1 || countedAt(request) > 0;

const isRunCounted = (request: Delivery): boolean => !request.redelivered && countedAt(request) > 0;

/**
 * Whether a redelivery may be due to a dead consumer. When RabbitMQ 4.3 requeues a message from a live consumer, as on
 * a cancel, it sets `x-acquired-count` but not `x-delivery-count`.
 */
const hasFailed = ({ redelivered, headers }: Delivery): boolean =>
  redelivered && !(headers?.['x-acquired-count'] && !headers['x-delivery-count']);

export class HeaderCounter implements Counter {
  readonly reconnectTime = 0;
  /** Resolves once every copy published so far has had its publisher confirm or been refused. */
  confirmed: Promise<unknown> = Promise.resolve();
  /** The counted runs whose channel was lost while this process stayed alive. Their redelivery is not a death. */
  readonly #survived = new Set<string>();
  #backlog: Promise<boolean> | undefined;
  /** The last copy that was published to run alone, and the time until which no other such copy is published. */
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
      // Two copies that must each run alone could reach the same process, and a death would then count against both. So
      // publish no other such copy until this copy has been delivered here, or has had time to reach another worker.
      if (alone) this.#aloneCopy = { key, until: Infinity };
      // Wait for pending consumer cancels. A quorum queue redelivers a message that was on its way to a cancelled
      // consumer, and that redelivery would look like a death.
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
      // A death would also count against the other counted copies delivered here, so wait until they are republished.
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
   * Publishes a copy of the request, and acks the original after the copy's publisher confirm. Resolves to whether the
   * copy was confirmed. With `nextRun`, the copy's run is counted in advance.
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
    // The consumer drops the jobs of a lost channel, so a run that was started for this job would never be ended.
    if (!job.acks.channel.open) {
      leave(job);
      return 'leave';
    }
    this.runs.start(job, { key });
    return 'run';
  }

  /** Whether messages are waiting in the queue, or false if the check fails. Concurrent calls share one check. */
  #hasBacklog({ queue }: Job): Promise<boolean> {
    this.#backlog ??= countQueue(this.parts.link, queue)
      .then(
        ({ messages }) => messages > 0,
        () => false,
      )
      .finally(() => (this.#backlog = undefined));
    return this.#backlog;
  }

  /**
   * Waits until the broker has the acks of the replaced originals. A copy can be delivered before its original's ack
   * arrives, and a crash at that moment would leave both in the queue.
   */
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
    // An exiting process cannot wait for a publisher confirm, and a full queue may refuse the copy. So replace only a
    // transient call with a TTL, which the broker never promised to keep. The copy's run is not counted in advance,
    // because the copy may be delivered to this exiting process.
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
