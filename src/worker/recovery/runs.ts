import { hostname } from 'node:os';
import { nextId } from '../../base/ids.js';
import type { ConfirmChannel } from '../../transport/confirm-channel.js';
import type { Link } from '../../transport/link.js';
import { isBrokerError, NOT_FOUND, PRECONDITION_FAILED } from '../../transport/transport.js';
import { REPLY } from '../../wire/message.js';
import type { Parking } from '../broker/parking.js';
import type { QueueConsumer } from '../consumer.js';
import type { Job } from '../job.js';
import type { ConfirmedReplies } from '../replies/confirmed.js';
import { type CountedRun, endings } from './endings.js';
import { isUnique, keyOf } from './identity.js';
import type { Ledger } from './ledger.js';
import { isUnderWay, KEEP_FOR, type Run } from './ledger-queue.js';
import type { Liveness } from './liveness.js';
import { leave } from './neighbours.js';

/** What the recovery of one queue is made of. */
export interface Parts {
  link: Link;
  consumer: QueueConsumer;
  ledger: Ledger;
  liveness: Liveness;
  confirms: ConfirmChannel;
  replies: ConfirmedReplies;
  parking: Parking;
}

const HOST = hostname();
/** A job that has ended is remembered for at least this many milliseconds, by when its ack has been written. */
const RECENT = 10;
/** The ledger and the liveness queue are given up after this long without a redelivered request. */
const IDLE_TIMEOUT = 5000;
/** A request that was answered is acked without a run for this long at most. */
const ANSWERED_FOR = 10 * 60_000;

/** At its consumer timeout, RabbitMQ 4.3 cancels the consumer without a reason, and earlier releases close the channel. */
const mayBeConsumerTimeout = (error: unknown): boolean =>
  isBrokerError(error, NOT_FOUND, PRECONDITION_FAILED) && /consumer timeout|ack.* timed out/.test(error.message);

/** How a run can be cut short through no fault of its request. An `exiting` process runs no more asynchronous code. */
export type Interruption = 'closing' | 'exiting' | 'channel lost';

interface RunOptions {
  key: string;
  /** The earlier runs with which processes have died. They are forgotten once the request is over. */
  fatal?: Run[];
  alone?: boolean;
  /** Takes back the count of a run that is counted in its request's headers. A run in the ledger lacks this. */
  uncount?(why: Interruption): void;
}

/** One of this worker's runs. A first delivery gets no `OwnRun` unless its handler outlasts its channel. */
class OwnRun implements CountedRun {
  mayHaveCrashed = false;
  #entry: Run;

  constructor(
    private readonly parts: Parts,
    readonly job: Job,
    readonly options: RunOptions,
    readonly flush: () => void,
  ) {
    const until = Date.now() + KEEP_FOR;
    this.#entry = { id: nextId(), key: options.key, by: parts.liveness.id, host: HOST, state: 'ended', until };
  }

  get state(): Run['state'] {
    return this.#entry.state;
  }

  record(change: Partial<Run>): void {
    this.#entry = { ...this.#entry, ...change };
    this.parts.ledger.set(this.#entry);
  }

  recordNeighbour(): void {
    if (this.state !== 'running' || !this.#entry.alone || this.options.alone) return;
    this.record({ alone: false });
    this.flush();
  }

  recordCrash(error: string | undefined): void {
    if (!this.options.uncount) this.record({ state: 'crashed', error });
  }

  recordOrderlyStop(isExiting: boolean): void {
    if (isUnderWay(this.#entry)) this.record({ state: 'ended' });
    if (isExiting) this.options.uncount?.('exiting');
  }
}

/** Records how this worker's runs of one queue begin and end, and sees to those whose channel is lost. */
export class Runs {
  readonly #runs = new Map<Job, OwnRun>();
  /** The jobs that have ended lately, the newer ones first. A stall can have kept their replies from the broker. */
  #recent: [Job[], Job[]] = [[], []];
  #recentTimer: NodeJS.Timeout | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  /** The answered runs whose key another request may share. They are forgotten when the ledger is closed. */
  readonly #answeredNotUnique = new Set<OwnRun>();
  readonly #replying = new Set<Promise<void>>();
  #closed = false;

  constructor(private readonly parts: Parts) {
    const { subscription } = parts.consumer;
    subscription.on('change', () => (subscription.up ? this.#resume() : this.#channelLost()));
  }

  /** Begins to track a run. The caller has to call `flush` before the handler starts. */
  start(job: Job, options: RunOptions): OwnRun {
    // A copy comes as a first delivery, but its handler has to know that it may have run.
    job.request.redelivered = true;
    // Of the runs in this process, only the oldest can have been the only one so far, and now it no longer is.
    endings.oldestRunning()?.recordNeighbour();
    return this.#add(job, options);
  }

  ended(job: Job): void {
    if (this.#closed) return;
    if (job.acks.channel.open || this.#isChannelClosing) this.#recent[0].push(job);
    if (!job.acks.channel.open) return void this.#endWithoutChannel(job);
    this.#recentTimer ??= setTimeout(this.#forgetOlder, RECENT).unref();
    const run = this.#runs.size > 0 && this.#runs.get(job);
    if (!run) return;
    leave(job);
    // A pack is acked as a whole, so a crash would rerun its finished requests unless they are recorded as answered.
    if (!job.acks.isUnfinished(job.request.tag) || !isComplete(job, this.parts)) return;
    this.#recordAnswer(run);
    this.flush();
  }

  /** Writes acks and records to the socket now, because a handler may be about to block or the process to end. */
  readonly flush = (): void => {
    const { ledger, consumer } = this.parts;
    consumer.subscription.flush();
    ledger.flush();
    consumer.subscription.channel?.writeNow?.();
  };

  /** Restarts the idle timeout, after which the ledger is closed. */
  keepLedgerOpen(): void {
    if (!this.#closed) this.#idleTimer ??= setTimeout(this.#closeIfIdle, IDLE_TIMEOUT).unref();
    this.#idleTimer?.refresh();
  }

  stop(): void {
    endings.recordClose([...this.#runs.values()]);
  }

  /** Takes back the count of each run that is about to be aborted. */
  handBack(): void {
    this.stop();
    for (const run of this.#runs.values()) if (!run.mayHaveCrashed) run.options.uncount?.('closing');
  }

  async drain(): Promise<void> {
    const { link } = this.parts;
    if (!link.verify()) await new Promise((resolve) => link.once('survived', resolve).once('disconnect', resolve));
    await Promise.all(this.#replying);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#recentTimer);
    clearTimeout(this.#idleTimer);
    for (const run of this.#runs.values()) this.#remove(run, (run.job.outcome ?? 'closed') !== 'closed');
    this.#closeLedger();
  }

  /** The channel takes no more acks, but `#channelLost` has yet to learn why. */
  get #isChannelClosing(): boolean {
    const { up, channel } = this.parts.consumer.subscription;
    return up && !channel;
  }

  #add(job: Job, options: RunOptions): OwnRun {
    const run = new OwnRun(this.parts, job, options, this.flush);
    this.#runs.set(job, run);
    endings.watch(run);
    return run;
  }

  /** With `isOver`, the request will not come back, so its history goes too. */
  #remove(run: OwnRun, isOver: boolean): void {
    this.#runs.delete(run.job);
    endings.unwatch(run);
    leave(run.job);
    const stillCounts = this.#closed && run.mayHaveCrashed && !isOver;
    if (run.state !== 'answered' && run.state !== 'ended' && !stillCounts) run.record({ state: 'ended' });
    if (isOver) for (const earlier of run.options.fatal ?? []) this.parts.ledger.remove(earlier);
  }

  readonly #forgetOlder = (): void => {
    const [newer, older] = this.#recent;
    if (!this.parts.link.verify() || this.#isChannelClosing) return void this.#recentTimer?.refresh();
    for (const job of older) {
      const run = this.#runs.get(job);
      // The rest of the job's pack is still running, so the job's ack has yet to be written.
      if (job.outcome !== 'closed' && job.acks.isUnfinished(job.request.tag)) newer.push(job);
      else if (run) this.#remove(run, job.outcome !== 'closed');
    }
    this.#recent = [[], newer];
    if (newer.length > 0) this.#recentTimer?.refresh();
    else this.#recentTimer = undefined;
    this.parts.ledger.flush();
  };

  /**
   * The broker has requeued this worker's requests. After a stall or a consumer timeout, which a new run would only
   * meet again, the handlers go on and will answer, so their runs are recorded as `stalled` and other workers wait.
   * After any other loss, the runs are forgotten and the requests run again.
   */
  #channelLost(): void {
    const { link, consumer, ledger } = this.parts;
    // If an ack may have arrived, the next redelivery with the same key may be that of an equal request.
    const unacked = this.#recent.flat().filter(({ request, acks }) => isUnique(request) || !acks.isSent(request.tag));
    const timedOut = mayBeConsumerTimeout(consumer.subscription.error);
    if (timedOut && [...consumer.running.values()].some((job) => this.#runs.get(job)?.state !== 'stalled')) {
      link.logger.warn(
        { queue: consumer.queue },
        `A handler on ${JSON.stringify(consumer.queue)} has probably outlasted the broker's consumer timeout, and is left to finish; ` +
          "unless its queue was deleted or lost its node, raise consumer_timeout or the queue's x-consumer-timeout",
      );
    }
    const outlasted = timedOut || (link.lostToStall && !link.connection);
    const goesOn = new Set(outlasted ? [...consumer.running.values(), ...unacked] : []);
    this.#recent = [[], []];
    ledger.reset();
    for (const [job, run] of this.#runs) {
      run.options.uncount?.('channel lost');
      if (!goesOn.has(job) && !(link.lostToStall && run.state === 'stalled')) this.#remove(run, false);
    }
    for (const job of goesOn) {
      const run = this.#runs.get(job) ?? this.#add(job, { key: keyOf(job.request) });
      run.record({ state: 'stalled', alone: false });
    }
    if (outlasted) for (const job of unacked) this.#endWithoutChannel(job);
  }

  /** Tells the other workers what has become of the runs that were recorded before the channel was lost. */
  #resume(): void {
    if (!this.#idleTimer && this.#runs.size === 0) return;
    this.keepLedgerOpen();
    void this.parts.ledger.open();
  }

  #endWithoutChannel(job: Job): void {
    const { reply, request } = job;
    const { replyTo } = request;
    const { replies, consumer } = this.parts;
    const unsentItems = consumer.subscription.unsentItems.get(job) ?? [];
    const end = async (): Promise<void> => {
      const sending = reply && replyTo ? [...unsentItems, reply].map((each) => replies.send(job, replyTo, each)) : [];
      const isSent = (await Promise.all(sending)).every(Boolean);
      const run = this.#runs.get(job);
      if (!run) return;
      const isAnswered = run.state === 'stalled' && isSent && isComplete(job, this.parts);
      if (isAnswered) this.#recordAnswer(run);
      this.#remove(run, isAnswered);
      this.keepLedgerOpen();
      this.flush();
    };
    const replying = end().finally(() => this.#replying.delete(replying));
    this.#replying.add(replying);
  }

  #recordAnswer(run: OwnRun): void {
    run.record({ state: 'answered', until: Date.now() + ANSWERED_FOR });
    if (!isUnique(run.job.request)) this.#answeredNotUnique.add(run);
  }

  readonly #closeIfIdle = (): void => {
    const { link, consumer } = this.parts;
    const isBusy = this.#runs.size > 0 || !consumer.subscription.up;
    if (isBusy || link.disturbedSince(performance.now() - IDLE_TIMEOUT)) return void this.keepLedgerOpen();
    this.#idleTimer = undefined;
    this.#closeLedger();
  };

  /** An answered run that no redelivery has claimed must not settle an equal request that is sent later. */
  #closeLedger(): void {
    for (const run of this.#answeredNotUnique) run.record({ state: 'ended' });
    this.#answeredNotUnique.clear();
    this.parts.ledger.close();
  }
}

/** Whether the job's request needs no other run. A stream that ended before a stall does, as its items may be lost. */
function isComplete(job: Job, { consumer, parking }: Parts): boolean {
  const { request, reply, outcome } = job;
  const hasUnsentItems = consumer.subscription.unsentItems.has(job);
  if (outcome === 'closed' || (reply?.headers?.[REPLY.kind] === 'end' && !hasUnsentItems)) return false;
  return request.replyTo !== undefined || outcome === 'ok' || parking.isParked(job);
}
