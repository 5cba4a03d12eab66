import { messageOf } from '../../base/log.js';
import { ignore, within } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import { BrokerError } from '../../transport/transport.js';
import { wasRedelivered } from '../../wire/parking.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../../wire/reply.js';
import type { Parking } from '../broker/parking.js';
import type { Gate } from '../gate.js';
import type { Hold, Job } from '../job.js';
import { hadFatalErrorSince, unwatchFatalErrors, watchFatalErrors } from './fatal-errors.js';
import { carriesCount, HeaderCounter } from './header-counter.js';
import { LedgerCounter } from './ledger-counter.js';
import { schedule } from './schedule.js';
import { Suspect } from './suspect.js';

/** The requests of a dead worker arrive within this many milliseconds of each other, and are examined together. */
const GATHER_TIME = 10;
/** Suspects that wait are counted again, since another worker may have found the culprit. */
const RECOUNT_INTERVAL = 250;
/** A request without an id may be the twin of one that is running elsewhere. That shows by its next sign of life. */
const TWIN_WAIT = 2000;
/** A new request lets first retries start ahead of it for this long, or a tenth of its time to live if that is less. */
const KEEP_ORDER_FOR = 1000;
const PARK_TIMEOUT = 1000;
const RETRY_LEDGER_AFTER = 60_000;

/**
 * The gate behind `maxDeliveries`. It holds each redelivered request of one queue, finds out how many processes have
 * died with it, and then parks it or hands it to the schedule. A request on its first delivery is not counted.
 */
export class DeliveryLimit implements Gate {
  /** Each with a function that is called when it leaves. */
  readonly #suspects = new Map<Suspect, () => void>();
  readonly #byLedger: LedgerCounter;
  readonly #byHeader: HeaderCounter;
  readonly #triedToSeparate = new WeakSet<Suspect>();
  #ledgerRefusedAt = -Infinity;
  #lastProblem: string | undefined;
  #timer: NodeJS.Timeout | undefined;
  #orderTimer: NodeJS.Timeout | undefined;
  #examining = false;
  #hasArrivals = false;
  #closed = false;

  constructor(
    private readonly link: Link,
    private readonly parking: Parking,
    private readonly queue: string,
    private readonly max: number,
  ) {
    this.#byLedger = new LedgerCounter(link, queue);
    this.#byHeader = new HeaderCounter(link);
  }

  /** Most redeliveries have a harmless cause, so a new request does not overtake them unless they are slow to start. */
  isReady(job: Job): boolean {
    if (this.#suspects.size === 0 || wasRedelivered(job.request)) return true;
    const since = performance.now() - Math.min(KEEP_ORDER_FOR, job.ttl / 10);
    const isAhead = ({ runs, decided, job: { arrivedAt } }: Suspect): boolean =>
      runs === 1 && !decided && arrivedAt > since;
    if (![...this.#suspects.keys()].some(isAhead)) return true;
    clearTimeout(this.#orderTimer);
    this.#orderTimer = setTimeout(() => job.source.advance(), GATHER_TIME);
    return false;
  }

  hold(job: Job): Hold | undefined {
    const { request } = job;
    if (!wasRedelivered(request)) return undefined;
    const isCopy = carriesCount(request);
    const suspect = new Suspect(job, this.max, isCopy ? this.#byHeader : this.#byLedger);
    const hasTurn = isCopy && this.#byHeader.hasTurn(suspect);
    request.redelivered = true;
    this.#suspects.set(suspect, ignore);
    watchFatalErrors();
    void suspect.verdict.then((verdict) => {
      suspect.decided = true;
      if (verdict === 'gone') this.#remove(suspect);
    });
    if (this.#closed) suspect.decide('gone');
    else if (hasTurn) void this.#byHeader.takeTurn(suspect);
    else if (!this.#hasArrivals) {
      this.#hasArrivals = true;
      this.#examineSoon();
    }
    return { verdict: suspect.verdict, lost: () => this.#lost(suspect), ended: () => this.#ended(suspect) };
  }

  /** Takes back the count of each run that is about to be aborted, so that restarts do not add up. */
  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#timer);
    const suspects = [...this.#suspects.keys()];
    const survivors = suspects.filter(({ state, job }) => state === 'running' && !hadFatalErrorSince(job.arrivedAt));
    const handedBack = survivors.map((suspect) => suspect.counter.handBack(suspect));
    for (const suspect of suspects) this.#remove(suspect);
    await Promise.all(handedBack);
  }

  #examineSoon(): void {
    clearTimeout(this.#timer);
    if (this.#examining || this.#closed || this.#inDoubt().length === 0) return;
    this.#timer = setTimeout(() => void this.#examine(), this.#hasArrivals ? GATHER_TIME : RECOUNT_INTERVAL);
  }

  /** The suspects that have yet to be judged, or whose count may still fall. */
  #inDoubt(): Suspect[] {
    return [...this.#suspects.keys()].filter(
      ({ state, runs, counter }) => state === 'new' || (state === 'waiting' && runs > 1 && counter === this.#byLedger),
    );
  }

  async #examine(): Promise<void> {
    this.#examining = true;
    this.#hasArrivals = false;
    this.#separatePacked();
    const suspects = this.#inDoubt();
    const runsBefore = suspects.map(({ runs }) => runs);
    await this.#count(suspects);
    const fresh = suspects.filter(({ state }) => state === 'new');
    // A culprit is out of the way before the others start, in case there is a second one among them.
    await within(PARK_TIMEOUT, Promise.all(fresh.map((suspect) => this.#parkIfGuilty(suspect))));
    for (const suspect of suspects) if (suspect.counter === this.#byLedger) this.#byLedger.recount(suspect);
    schedule.add(
      suspects.filter(({ state, runs }, index) =>
        state === 'new' ? runs < this.max : state === 'waiting' && runs !== runsBefore[index],
      ),
    );
    this.#examining = false;
    this.#examineSoon();
  }

  /**
   * Requests that share a delivery are acked together, so each crash would bring back those that were already parked or
   * replaced, without their counts. They go back to the queue singly before any of them runs.
   */
  #separatePacked(): void {
    const byDelivery = new Map<number, Suspect[]>();
    for (const suspect of this.#suspects.keys()) {
      const { acks, request } = suspect.job;
      if (acks.channel.open) byDelivery.set(request.tag, [...(byDelivery.get(request.tag) ?? []), suspect]);
    }
    for (const suspect of [...byDelivery.values()].filter(({ length }) => length > 1).flat()) {
      if (suspect.state === 'new' && !this.#triedToSeparate.has(suspect)) void this.#separate(suspect);
    }
  }

  async #separate(suspect: Suspect): Promise<void> {
    this.#triedToSeparate.add(suspect);
    suspect.state = 'over';
    if (await this.#byHeader.separate(suspect)) return suspect.decide('gone');
    if (!this.#suspects.has(suspect)) return;
    suspect.state = 'new';
    this.#examineSoon();
  }

  async #count(suspects: Suspect[]): Promise<void> {
    const inLedger = suspects.filter(({ counter }) => counter === this.#byLedger);
    const isRefused = (): boolean => performance.now() - this.#ledgerRefusedAt < RETRY_LEDGER_AFTER;
    if (inLedger.length > 0 && !isRefused()) await this.#byLedger.count(inLedger).catch((error) => this.#unread(error));
    const fresh = suspects.filter(({ state }) => state === 'new');
    if (isRefused()) for (const suspect of fresh) suspect.counter = this.#byHeader;
    this.#byHeader.count(fresh.filter(({ counter }) => counter === this.#byHeader));
  }

  #unread(error: unknown): void {
    const refused = error instanceof BrokerError;
    if (refused) this.#ledgerRefusedAt = performance.now();
    if (!this.link.connection || messageOf(error) === this.#lastProblem) return;
    this.#lastProblem = messageOf(error);
    const consequence = refused
      ? 'go to the back of the queue, to be counted for maxDeliveries'
      : 'run without being checked against maxDeliveries';
    const { queue } = this;
    this.link.logger.warn(
      { queue },
      `Redelivered requests on ${JSON.stringify(queue)} ${consequence}: ${this.#lastProblem}`,
    );
  }

  /** Resolves when the request has been answered and acked. */
  async #parkIfGuilty(suspect: Suspect): Promise<void> {
    const { job } = suspect;
    const inLedger = suspect.counter === this.#byLedger;
    if (inLedger) this.#byLedger.recount(suspect);
    if (suspect.runs < this.max) return;
    const mayBeTwin = suspect.runs > 1 && inLedger && job.request.correlationId === undefined;
    if (mayBeTwin && performance.now() - job.arrivedAt < TWIN_WAIT) return;
    suspect.state = 'parked';
    if (inLedger) this.#byLedger.blame(suspect);
    const left = new Promise<void>((resolve) => this.#suspects.set(suspect, resolve));
    const times = suspect.runs === 1 ? 'once' : `${suspect.runs} times`;
    await this.parking.park(job, `a worker was lost ${times} while it had this request (maxDeliveries is ${this.max})`);
    suspect.decide(encodeFailure(OUTCOME_UNKNOWN));
    await left;
  }

  #lost(suspect: Suspect): void {
    if (suspect.state === 'running') suspect.counter.interrupted(suspect);
    this.#remove(suspect);
  }

  #ended(suspect: Suspect): void {
    const { job } = suspect;
    if (!job.acks.channel.open || job.stopped === 'closed') this.#lost(suspect);
    else if (this.#remove(suspect)) suspect.counter.finished?.(suspect);
  }

  /** Returns false if the suspect had already left. */
  #remove(suspect: Suspect): boolean {
    const announce = this.#suspects.get(suspect);
    if (!announce) return false;
    this.#suspects.delete(suspect);
    suspect.state = 'over';
    suspect.decide('gone');
    schedule.remove(suspect);
    unwatchFatalErrors();
    announce();
    return true;
  }
}
