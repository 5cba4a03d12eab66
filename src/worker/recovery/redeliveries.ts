import { within } from '../../base/time.js';
import { nextTurn } from '../../base/turns.js';
import type { Message } from '../../wire/message.js';
import { wasRedelivered } from '../../wire/parking.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../../wire/reply.js';
import { reasonForCrashes } from '../broker/parked-reason.js';
import type { Admission } from '../consumer.js';
import type { Job } from '../job.js';
import type { Redelivery } from './counter.js';
import { deathsIn } from './decide.js';
import { nearsDeliveryLimit, renew } from './delivery-limit.js';
import { examine, type Finding } from './examination.js';
import { HeaderCounter } from './header-counter.js';
import { keyOf } from './identity.js';
import { enterIfSuspect } from './neighbours.js';
import type { Parts, Runs } from './runs.js';
import { WaitingRoom } from './waiting-room.js';

/** While a request is being parked, the requests that arrived with it wait at most this many milliseconds. */
const PARK_TIMEOUT = 1000;
const KEEP_ORDER_FOR = 1000;

interface Arrival extends Redelivery {
  /** Gives the consumer its admission. Until then, the request holds a concurrency slot. */
  readonly resolve: (admission: Admission | Promise<Admission>) => void;
  readonly admission: Promise<Admission>;
}

/** Examines the redelivered requests of one queue, and runs, delays, acks or parks each as `decide` says. */
export class Redeliveries {
  readonly headers: HeaderCounter;
  readonly #waiting: WaitingRoom;
  #arrivals: Arrival[] = [];
  /** Resolves when the requests that have arrived so far have been decided. */
  #admitting: Promise<void> | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly runs: Runs,
  ) {
    this.headers = new HeaderCounter(parts, runs, () => this.#admitting);
    this.#waiting = new WaitingRoom(parts.consumer, (requests) => examine(requests, parts, runs, this.headers));
  }

  /** A first delivery waits behind the redelivered requests that came before it, unless their examination is slow. */
  admit(job: Job): Promise<Admission> | undefined {
    if (!wasRedelivered(job.request)) {
      return this.#admitting && within(Math.min(KEEP_ORDER_FOR, job.ttl / 10), this.#admitting).then(() => 'run');
    }
    const request = { job, key: keyOf(job.request) };
    if (!nearsDeliveryLimit(job, this.parts.link)) return this.#examineSoon(request);
    const renewing = renew(request, this.headers, this.parts.parking, () => this.#isGone(job));
    return renewing.then((admission) => admission ?? this.#examineSoon(request));
  }

  close(): void {
    this.#waiting.close();
  }

  /** Requests that arrive together are examined together. */
  #examineSoon(request: Redelivery): Promise<Admission> {
    let resolve!: Arrival['resolve'];
    const admission = new Promise<Admission>((settle) => (resolve = settle));
    if (this.#arrivals.push({ ...request, resolve, admission }) > 1) return admission;
    const admitting: Promise<void> = Promise.resolve().then(async () => {
      await this.#admitAll(this.#arrivals.splice(0));
      if (this.#admitting === admitting) this.#admitting = undefined;
    });
    this.#admitting = admitting;
    return admission;
  }

  async #admitAll(arrivals: Arrival[]): Promise<void> {
    const { complete, waitLimitOf, find, claimAnswers } = examine(arrivals, this.parts, this.runs, this.headers);
    const undecided = new Set(arrivals);
    const runIfAllowed = (arrival: Arrival): void => {
      const finding = undecided.has(arrival) ? find(arrival) : undefined;
      if (!finding?.decision.startsWith('run')) return;
      undecided.delete(arrival);
      arrival.resolve(this.#act(arrival, finding));
      this.runs.flush();
    };
    // Once a request's wait limit is up, it runs if the history so far allows. Its run is written to the ledger later.
    for (const arrival of arrivals) void waitLimitOf(arrival, arrival.admission).then(() => runIfAllowed(arrival));
    await complete;
    // Park and ack requests before the rest start, because any request that starts may kill this process too.
    const toPark = [...undecided].filter((arrival) => !this.#isGone(arrival.job) && find(arrival).decision === 'park');
    const parked = toPark.map(async (arrival) => {
      undecided.delete(arrival);
      arrival.resolve(await this.#park(arrival, find(arrival)));
    });
    if (parked.length > 0) await within(PARK_TIMEOUT, Promise.all(parked).then(nextTurn));
    const answered: Arrival[] = [];
    for (const arrival of undecided) {
      undecided.delete(arrival);
      const finding = find(arrival);
      if (finding.decision === 'ack') answered.push(arrival);
      else arrival.resolve(this.#act(arrival, finding));
    }
    this.runs.flush();
    const claimed = answered.length > 0 ? await claimAnswers(answered) : new Set();
    for (const arrival of answered) {
      if (claimed.has(arrival)) arrival.job.acks.finished(arrival.job.request.tag);
      arrival.resolve(claimed.has(arrival) ? 'leave' : this.#waiting.add(arrival));
    }
    // A suspect may just have started, and the waiting room has to recheck its requests when that suspect finishes.
    this.#waiting.recheckLater();
  }

  #act(request: Redelivery, { decision, history, counter }: Finding): Admission | Promise<Admission> {
    if (this.#isGone(request.job)) return 'leave';
    if (decision === 'run' || decision === 'run alone') {
      const alone = decision === 'run alone';
      enterIfSuspect(request.job, history, alone);
      return counter.beforeRun(request, history, alone);
    }
    const leaving = counter.beforeWait?.(request, history);
    return leaving?.then((hasLeft) => (hasLeft ? 'leave' : this.#waiting.add(request))) ?? this.#waiting.add(request);
  }

  async #park(request: Redelivery, { history, counter }: Finding): Promise<Message> {
    const { parking, consumer } = this.parts;
    await parking.park(
      request.job,
      reasonForCrashes(deathsIn(history), consumer.plan.maxDeliveries, history.lastDeath),
    );
    if (!this.#isGone(request.job)) counter.afterParking?.(request, history);
    return encodeFailure(OUTCOME_UNKNOWN);
  }

  /** Whether the broker has requeued the request, or is about to because the worker is closing. */
  #isGone(job: Job): boolean {
    return this.#waiting.closed || !job.acks.channel.open;
  }
}
