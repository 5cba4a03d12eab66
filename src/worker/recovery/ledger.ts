import { messageOf } from '../../base/log.js';
import { ignore, within } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import type { Channel } from '../../transport/transport.js';
import { CONTROL_EXCHANGE } from '../../wire/control.js';
import { ledgerQueueOf } from '../../wire/parking.js';
import type { Subscription } from '../broker/subscription.js';
import type { ControlListener } from '../control/listener.js';
import { append, declare, type Run, read, runsIn } from './ledger-queue.js';
import type { Liveness } from './liveness.js';

const READ_TIMEOUT = 2000;
/** An unusable ledger is retried rarely, because the broker logs each refusal and each timeout delays requests. */
const RETRY_AFTER = 60_000;
/** The ledger's queue is compacted only when it is read, so a worker reads it again after this many appends. */
const MAX_APPENDS = 1000;

/**
 * This worker's view of the runs of one queue's redelivered requests. The worker reads the ledger once and then follows
 * the changes on its control queue, so a redelivered backlog does not cost a read per request. A run is published on
 * its request's channel, so the broker routes the record before it can requeue that request.
 */
export class Ledger {
  /** The runs, by the request's key and then by the run's id. */
  readonly #runs = new Map<string, Map<string, Run>>();
  readonly #unwritten = new Map<string, Run>();
  /** Set by `open`. Resolves once runs can be recorded, which is before the ledger has been read. Never rejects. */
  writable: Promise<unknown> | undefined;
  #opened: Promise<void> | undefined;
  /** The requests' channel, set once the ledger is declared. Publishing on it keeps changes in order with acks. */
  #channel: Channel | undefined;
  /** The changes that arrive while the ledger is being read, which may be newer than what the read returns. */
  #changesWhileReading: Run[] | undefined;
  /** The callbacks of `heardFrom`, by the liveness id of the worker that they wait for. */
  readonly #waitingToHear = new Map<unknown, (() => void)[]>();
  #appends = 0;
  #failedAt = -Infinity;

  constructor(
    private readonly link: Link,
    private readonly control: ControlListener,
    private readonly liveness: Liveness,
    private readonly subscription: Subscription,
    private readonly queue: string,
  ) {
    // The old connection may be why the ledger was unusable, so allow an immediate retry after a reconnect.
    link.on('connect', () => {
      this.#failedAt = -Infinity;
    });
  }

  runsOf(key: string): Run[] {
    return [...(this.#runs.get(key)?.values() ?? [])];
  }

  all(): Run[] {
    return [...this.#runs.keys()].flatMap((key) => this.runsOf(key));
  }

  /** Updates this worker's view at once, and the ledger's queue at the next `flush`. */
  set(run: Run): void {
    this.#apply(run);
    if (this.#channel || run.state === 'answered') this.#unwritten.set(run.id, run);
    else this.#unwritten.delete(run.id);
  }

  remove(run: Run): void {
    this.set({ ...run, state: 'ended' });
  }

  /** Appends the changes that have been made since the last flush. */
  flush(evenIfEmpty = false): void {
    const channel = this.#channel;
    if (!channel || (this.#unwritten.size === 0 && !evenIfEmpty) || !channel.open) return;
    // Send the acks first. If a crash lost a request's ack but not the removal of its runs, its count would restart.
    this.subscription.flush();
    const runs = [...this.#unwritten.values()];
    append(channel, this.queue, this.liveness.id, runs);
    // The broker discards publishes on a channel that it is closing, so check that the answered runs arrived.
    const answered = runs.filter(({ state }) => state === 'answered');
    if (answered.length > 0) channel.sync().catch(() => this.#writeAgain(answered));
    // After an event-loop stall the connection may be dead, so keep the changes: nothing else rewrites answered runs.
    if (this.link.verify()) this.#unwritten.clear();
    if (++this.#appends % MAX_APPENDS === 0) this.#compact([]).catch(ignore);
  }

  /** Resolves to true once the ledger is being followed, or to false if it cannot be used. */
  async open(): Promise<boolean> {
    const startedAt = performance.now();
    const { channel } = this.subscription;
    if (!channel || startedAt - this.#failedAt < RETRY_AFTER) return false;
    this.#opened ??= this.#follow(channel);
    const opened = this.#opened;
    try {
      await this.#inTime(Promise.all([this.liveness.declare(this.#answerProbe), opened]));
      return true;
    } catch (error) {
      if (opened !== this.#opened) return false;
      this.close();
      if (channel.open && !this.link.disturbedSince(startedAt)) this.#giveUp(messageOf(error));
      return false;
    }
  }

  /** Removes runs from the ledger, and resolves to the runs that this worker removed before any other worker did. */
  async take(runs: Run[]): Promise<Run[]> {
    const ids = runs.map(({ id }) => id);
    this.flush();
    const found = this.#channel && runs.length > 0 ? await this.#compact(ids).catch(() => []) : runs;
    const foundIds = new Set(found.map(({ id }) => id));
    for (const run of runs) this.remove(run);
    return runs.filter(({ id }) => foundIds.has(id));
  }

  /** Resolves when the worker `by` next appends to the ledger, which shows that its requests' channel is open. */
  heardFrom(by: string): Promise<void> {
    return new Promise((resolve) => this.#waitingToHear.set(by, [...(this.#waitingToHear.get(by) ?? []), resolve]));
  }

  /** Applies another worker's changes, which arrive on the control queue. */
  receive({ by, runs }: Record<string, unknown>): void {
    if (!this.#opened || this.liveness.isOwn(String(by))) return;
    for (const run of runsIn(runs)) this.#apply(run);
    for (const resolve of this.#waitingToHear.get(by) ?? []) resolve();
    this.#waitingToHear.delete(by);
  }

  /** Stops following the ledger. The next `open` reads it again, and writes this worker's own runs back to it. */
  reset(): void {
    this.#opened = this.writable = this.#channel = this.#changesWhileReading = undefined;
    this.#waitingToHear.clear();
    for (const run of this.all()) if (!this.liveness.isOwn(run.by) || run.until < Date.now()) this.remove(run);
  }

  close(): void {
    this.flush();
    this.reset();
    this.liveness.release(this.#answerProbe);
  }

  /** Any append, even an empty append, shows the probing worker that this worker is responsive. */
  readonly #answerProbe = (): void => this.flush(true);

  #writeAgain(runs: Run[]): void {
    for (const run of runs) if (this.runsOf(run.key).includes(run)) this.#unwritten.set(run.id, run);
  }

  #apply(run: Run): void {
    const runs = this.#runs.get(run.key) ?? new Map<string, Run>();
    if (run.state === 'ended') runs.delete(run.id);
    else runs.set(run.id, run);
    if (runs.size > 0) this.#runs.set(run.key, runs);
    else this.#runs.delete(run.key);
    this.#changesWhileReading?.push(run);
  }

  /** This worker's view of its unanswered runs overrides the ledger. Any worker may have taken its answered runs. */
  readonly #isOwnUnanswered = ({ by, state }: Run): boolean => this.liveness.isOwn(by) && state !== 'answered';

  async #follow(channel: Channel): Promise<void> {
    if (!this.control.open) throw new Error(`the exchange ${JSON.stringify(CONTROL_EXCHANGE)} cannot be used`);
    const meanwhile = [...this.#unwritten.values()];
    this.#changesWhileReading = meanwhile;
    const declared = this.#withChannel((own) => declare(own, this.queue)).then(() => {
      if (this.#changesWhileReading !== meanwhile) return;
      this.#channel = channel;
      for (const run of this.all()) if (this.#isOwnUnanswered(run)) this.set(run);
      this.flush();
    });
    this.writable = Promise.all([declared, this.liveness.declare(this.#answerProbe)]).catch(() => new Promise(ignore));
    await Promise.all([declared, this.control.listenFor(ledgerQueueOf(this.queue))]);
    const runs = await this.#withChannel((own) => read(own, this.queue, []));
    if (this.#changesWhileReading !== meanwhile) throw new Error('the channel was lost');
    this.#changesWhileReading = undefined;
    const own = this.all().filter(this.#isOwnUnanswered);
    this.#runs.clear();
    for (const run of [...runs, ...meanwhile, ...this.#unwritten.values()]) this.#apply(run);
    for (const run of this.all().filter(this.#isOwnUnanswered)) this.remove(run);
    for (const run of own) this.set(run);
    this.flush();
  }

  /** Replaces the queue's changes with a summary, and forgets the runs that have expired. */
  async #compact(take: string[]): Promise<Run[]> {
    await this.#channel?.sync();
    const found = await this.#withChannel((own) => declare(own, this.queue).then(() => read(own, this.queue, take)));
    for (const run of this.all()) if (run.until < Date.now()) this.#apply({ ...run, state: 'ended' });
    return found;
  }

  /** Uses a new channel and closes it even after a timeout, so that a reader never stays the single active consumer. */
  #withChannel<Result>(operation: (channel: Channel) => Promise<Result>): Promise<Result> {
    return this.link.withChannel((channel) => this.#inTime(operation(channel)));
  }

  /** Waits in two halves, so that a handler that blocks the event loop for one half is not taken for a slow broker. */
  async #inTime<Result>(work: Promise<Result>): Promise<Result> {
    const settled = work.catch(ignore);
    if ((await within(READ_TIMEOUT / 2, settled)) || (await within(READ_TIMEOUT / 2, settled))) return work;
    throw new Error(`${JSON.stringify(ledgerQueueOf(this.queue))} was not read within ${READ_TIMEOUT} ms`);
  }

  #giveUp(problem: string): void {
    const { queue } = this;
    this.#failedAt = performance.now();
    const consequence = 'go to the back of the queue, to be counted for maxDeliveries';
    this.link.warnOnce({ queue }, `Redelivered requests on ${JSON.stringify(queue)} ${consequence}: ${problem}`);
  }
}
