import { within } from '../../base/time.js';
import { nextTurn } from '../../base/turns.js';
import type { Message } from '../../wire/message.js';
import { wasRedelivered } from '../../wire/parking.js';
import { encodeFailure, OUTCOME_UNKNOWN } from '../../wire/reply.js';
import type { Admission } from '../consumer.js';
import type { Job } from '../job.js';
import { DEFAULT_CONCURRENCY } from '../options.js';
import { carriesCount, hasTurn } from './copies.js';
import { type Decision, deathsIn, decide } from './decide.js';
import { nearsDeliveryLimit, renew } from './delivery-limit.js';
import { askWorkers, historyOf } from './history.js';
import { isUnique, keyOf } from './identity.js';
import type { Run } from './ledger-queue.js';
import { enter, leave, neighbour, onceVacant } from './neighbours.js';
import type { Parts, Runs } from './runs.js';

/** A request that waits is examined again after this many milliseconds. */
const RECHECK_AFTER = 250;
/** A worker whose link was cut has reconnected by then, if it can. */
const RECONNECT_TIME = 2000;
const PARK_TIMEOUT = 1000;
const KEEP_ORDER_FOR = 1000;

interface Redelivery {
  readonly job: Job;
  readonly key: string;
  /** Answers the consumer, which keeps a share of the concurrency for the request until then. */
  readonly resolve: (admission: Admission | Promise<Admission>) => void;
}

interface Finding {
  decision: Decision;
  history: ReturnType<typeof historyOf>;
  /** The count is kept in a copy's header. */
  byCopy: boolean;
}

/** Examines the redelivered requests of one queue, and does with each what `decide` says. */
export class Redeliveries {
  #arrivals: Redelivery[] = [];
  /** The requests that wait. They take no share of the concurrency or the prefetch. */
  readonly #waiting = new Set<Redelivery>();
  #admitting: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #rechecking = false;
  #closed = false;

  constructor(
    private readonly parts: Parts,
    private readonly runs: Runs,
  ) {}

  /** Requests that arrive together are examined together. A new request keeps its place behind them, unless they are slow. */
  admit(job: Job): Promise<Admission> | undefined {
    if (!wasRedelivered(job.request)) {
      return this.#admitting && within(Math.min(KEEP_ORDER_FOR, job.ttl / 10), this.#admitting).then(() => 'run');
    }
    if (!nearsDeliveryLimit(job, this.parts.link)) return this.#examineSoon(job);
    return renew(job, this.parts, () => this.#isGone(job)).then((admission) => admission ?? this.#examineSoon(job));
  }

  #examineSoon(job: Job): Promise<Admission> {
    return new Promise((resolve) => {
      if (this.#arrivals.push({ job, key: keyOf(job.request), resolve }) > 1) return;
      const admitting: Promise<void> = Promise.resolve().then(async () => {
        await this.#admitAll();
        if (this.#admitting === admitting) this.#admitting = undefined;
      });
      this.#admitting = admitting;
    });
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
  }

  async #admitAll(): Promise<void> {
    const arrivals = this.#arrivals;
    this.#arrivals = [];
    const find = await this.#examine(arrivals);
    const culprits = arrivals.filter((redelivery) => find(redelivery).decision === 'park');
    // A culprit is parked and acked before the others start, in case there is a second one among them.
    if (culprits.length > 0) {
      const parked = culprits.map(async (culprit) => culprit.resolve(await this.#park(culprit, find(culprit))));
      await within(PARK_TIMEOUT, Promise.all(parked).then(nextTurn));
    }
    const answered: Redelivery[] = [];
    for (const redelivery of arrivals) {
      if (culprits.includes(redelivery)) continue;
      const finding = find(redelivery);
      if (finding.decision === 'ack') answered.push(redelivery);
      else redelivery.resolve(this.#act(redelivery, finding));
    }
    this.runs.flush();
    if (answered.length > 0) await this.#ackAll(answered);
    // Those that wait have to hear when a run that has just started is over.
    this.#recheckLater();
  }

  /** Gathers the facts, and resolves to a function that decides on them. Each decision can change the next. */
  async #examine(redeliveries: Redelivery[]): Promise<(redelivery: Redelivery) => Finding> {
    const { link, consumer, ledger, liveness, copies } = this.parts;
    const { maxDeliveries } = consumer.plan;
    const startedAt = performance.now();
    this.runs.touch();
    // A copy that is already counted would get the blame for whatever ended the process while it waited for the ledger.
    const needsLedger = !redeliveries.every(({ job }) => carriesCount(job.request));
    const copy = redeliveries.find(({ job }) => hasTurn(job.request));
    const [hasLedger] = await Promise.all([needsLedger && ledger.open(), copy && copies.settled(copy.job)]);
    const runs = redeliveries.flatMap(({ key }) => ledger.runsOf(key));
    const workers = await askWorkers(runs, ledger, liveness);
    return ({ job, key }) => {
      const history = historyOf(ledger.runsOf(key), workers, liveness);
      const byCopy = maxDeliveries < Infinity && (!hasLedger || carriesCount(job.request));
      if (byCopy) {
        const deaths = copies.deathsOf(job, key);
        history.unexplainedDeaths += deaths;
        // A copy with one run left has had it alone, unless that was its first redelivery.
        history.diedAlone ||= deaths > 1 && deaths + 1 >= maxDeliveries;
      }
      const hasWaited = byCopy || startedAt - job.arrivedAt >= RECONNECT_TIME;
      const decision = decide(history, { maxDeliveries, neighbour: neighbour(), hasWaited });
      const isReliable = !this.#isGone(job) && !link.disturbedSince(startedAt);
      return { decision: isReliable ? decision : 'wait', history, byCopy };
    };
  }

  #act(redelivery: Redelivery, { decision, history, byCopy }: Finding): Admission | Promise<Admission> {
    const { job, key } = redelivery;
    const deaths = deathsIn(history);
    const isCounted = byCopy && hasTurn(job.request);
    if (decision !== 'run' && decision !== 'run alone') {
      // A run that is already counted would get the blame for a crash while it waits, so it gives its turn back.
      if (!isCounted || this.#isGone(job)) return this.#wait(redelivery);
      return this.parts.copies.replace(job, deaths, false).then((done) => (done ? 'leave' : this.#wait(redelivery)));
    }
    const alone = decision === 'run alone';
    if (history.unexplainedDeaths > 0) enter(job, alone ? 'alone' : 'shared');
    if (byCopy && !isCounted) return this.#replace(redelivery, deaths);
    this.runs.start(job, { key, fatal: history.fatal, alone, countedAs: byCopy ? deaths : undefined });
    return alone && byCopy ? this.#whenTurnsAreBack(job) : 'run';
  }

  /**
   * A copy that has its turn is blamed for a death even if it has not started. So a run that is to be alone waits until
   * the other copies that have come here have given their turns back.
   */
  async #whenTurnsAreBack(job: Job): Promise<Admission> {
    const { copies } = this.parts;
    // Those that are on their way arrive, are examined, and have their replacements confirmed.
    await copies.settled(job);
    await this.#admitting;
    await copies.settled(job);
    return 'run';
  }

  /** If the queue refuses the copy, the request runs without being counted. */
  async #replace({ job, key }: Redelivery, deaths: number): Promise<Admission> {
    if ((await this.parts.copies.replace(job, deaths, true)) || this.#isGone(job)) {
      leave(job);
      return 'leave';
    }
    this.runs.start(job, { key, fatal: [] });
    return 'run';
  }

  async #park({ job, key }: Redelivery, { history }: Finding): Promise<Message> {
    const { fatal, diedAlone } = history;
    const deaths = deathsIn(history);
    const { consumer, ledger, parking } = this.parts;
    const times = deaths === 1 ? 'once' : `${deaths} times`;
    const { maxDeliveries } = consumer.plan;
    await parking.park(job, `a worker was lost ${times} while it had this request (maxDeliveries is ${maxDeliveries})`);
    // The deaths that it shared no longer count against the others. Those in which it was alone still count against
    // any newcomer that ran beside it, in case that was the real cause.
    const explained = new Set(diedAlone ? fatal.filter(({ alone }) => !alone).map(({ by }) => by) : []);
    for (const run of ledger.all()) {
      if (explained.has(run.by) && !ledger.runsOf(run.key).some(({ alone }) => alone)) ledger.remove(run);
    }
    if (!this.#isGone(job)) this.runs.start(job, { key, fatal });
    ledger.flush();
    return encodeFailure(OUTCOME_UNKNOWN);
  }

  /** An answered run settles one redelivery only, if the request is one that its caller may have sent several times. */
  async #ackAll(redeliveries: Redelivery[]): Promise<void> {
    const { ledger } = this.parts;
    const claims = new Map<Run, Redelivery>();
    for (const redelivery of redeliveries.filter(({ job }) => !isUnique(job.request))) {
      const run = ledger.runsOf(redelivery.key).find((each) => each.state === 'answered' && !claims.has(each));
      if (run) claims.set(run, redelivery);
    }
    const taken = await ledger.take([...claims.keys()]);
    const settled = new Set(taken.map((run) => claims.get(run)));
    for (const redelivery of redeliveries) {
      const { request, acks } = redelivery.job;
      const isSettled = isUnique(request) || settled.has(redelivery);
      if (isSettled) acks.finished(request.tag);
      redelivery.resolve(isSettled ? 'leave' : this.#wait(redelivery));
    }
  }

  /** Whether the broker has taken the request back, or is about to. */
  #isGone(job: Job): boolean {
    return this.#closed || !job.acks.channel.open;
  }

  #wait(redelivery: Redelivery): 'leave' {
    this.#waiting.add(redelivery);
    this.#recheckLater();
    return 'leave';
  }

  #recheckLater(): void {
    if (this.#closed) return;
    const { subscription, plan } = this.parts.consumer;
    // The limit keeps a worker from taking a whole backlog of requests that all have to wait.
    subscription.allowExtra(Math.min(this.#waiting.size, Math.max(plan.concurrency, DEFAULT_CONCURRENCY)));
    if (this.#waiting.size === 0) return;
    this.#timer ??= setTimeout(this.#recheck, RECHECK_AFTER).unref();
    onceVacant(this.#recheck);
  }

  readonly #recheck = async (): Promise<void> => {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#rechecking || this.#closed) return;
    this.#rechecking = true;
    const waiting = [...this.#waiting];
    const find = await this.#examine(waiting);
    const due: Job[] = [];
    let oneRunsAlone = false;
    for (const redelivery of waiting) {
      const { job } = redelivery;
      const { decision } = find(redelivery);
      const mustWait = decision === 'wait' || (decision === 'run alone' && oneRunsAlone);
      if (mustWait && job.acks.channel.open && job.remaining() > 0) continue;
      oneRunsAlone ||= decision === 'run alone';
      this.#waiting.delete(redelivery);
      if (job.acks.channel.open) due.push(job);
    }
    this.#rechecking = false;
    if (!this.#closed) this.parts.consumer.putBack(due);
    this.#recheckLater();
  };
}
