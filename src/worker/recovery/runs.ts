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

/** The objects that work together to handle one queue's redeliveries. */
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
/** An ended job is remembered for at least this many milliseconds, which is long enough for its ack to be sent. */
const RECENT = 10;
/** The ledger and the liveness queue are closed after this many milliseconds without a redelivered request. */
const IDLE_TIMEOUT = 5000;
/** For at most this many milliseconds after a request was answered, its redelivery is acked without a run. */
const ANSWERED_FOR = 10 * 60_000;

/** On a consumer timeout, RabbitMQ 4.3 cancels the consumer without a reason; earlier releases close the channel. */
const mayBeConsumerTimeout = (error: unknown): boolean =>
  isBrokerError(error, NOT_FOUND, PRECONDITION_FAILED) && /consumer timeout|ack.* timed out/.test(error.message);

/** How a run can be cut short through no fault of its request. An `exiting` process runs no more asynchronous code. */
export type Interruption = 'closing' | 'exiting' | 'channel lost';

interface RunOptions {
  key: string;
  /** The request's earlier runs during which a process died. They leave the ledger once the request is over. */
  fatal?: Run[];
  alone?: boolean;
  /** Undoes the count of a run that is counted in its request's headers. Unset for a run counted in the ledger. */
  uncount?(why: Interruption): void;
}

/** A run by this worker. A first delivery gets an `OwnRun` only if its handler goes on after its channel is lost. */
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

/** Records how this worker's runs of one queue begin and end, and handles the runs whose channel is lost. */
export class Runs {
  readonly #runs = new Map<Job, OwnRun>();
  /** Recently ended jobs, as [newer, older]. After an event-loop stall, the broker may not have their replies. */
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

  /** Begins to track a run. Call `flush` before the handler starts. */
  start(job: Job, options: RunOptions): OwnRun {
    // The broker delivers a republished copy as a first delivery, but the handler must know that it may be a rerun.
    job.request.redelivered = true;
    // Only the oldest run in this process can have been alone so far, and with this new run it no longer is.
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

  /** Writes acks and ledger changes to the socket now, before a handler can block the event loop or the process end. */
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

  /** Undoes the count of each run that is about to be aborted, unless the run may have caused a crash. */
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

  /** True when the channel has closed but the subscription has yet to report why, so `#channelLost` has not run. */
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

  /** Stops tracking a run. `isOver` means that the request will not be redelivered, so its earlier runs go too. */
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
   * Called when the broker has requeued this worker's requests. If the cause was an event-loop stall or a consumer
   * timeout, a new run would only hit the same problem. So the handlers go on and will reply, and their runs are
   * recorded as `stalled` to make other workers wait. After any other cause, the runs are forgotten and the requests
   * run again.
   */
  #channelLost(): void {
    const { link, consumer, ledger } = this.parts;
    // Skip a job whose ack was sent if its key is not unique: the next redelivery with that key may be another request.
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

  /** Reopens the ledger, to tell other workers what became of the runs recorded before the channel was lost. */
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

  /** Drops unclaimed answered runs first, or an identical request that is sent later would be acked without a run. */
  #closeLedger(): void {
    for (const run of this.#answeredNotUnique) run.record({ state: 'ended' });
    this.#answeredNotUnique.clear();
    this.parts.ledger.close();
  }
}

/** Whether the request needs no further run. A stream that ended before a stall must rerun, as items may be lost. */
function isComplete(job: Job, { consumer, parking }: Parts): boolean {
  const { request, reply, outcome } = job;
  const hasUnsentItems = consumer.subscription.unsentItems.has(job);
  if (outcome === 'closed' || (reply?.headers?.[REPLY.kind] === 'end' && !hasUnsentItems)) return false;
  return request.replyTo !== undefined || outcome === 'ok' || parking.isParked(job);
}
