import { within } from '../../base/time.js';
import { COUNTED } from '../../wire/parking.js';
import type { Counter, Redelivery } from './counter.js';
import { type Decision, decide, type History } from './decide.js';
import { carriesCount, type HeaderCounter } from './header-counter.js';
import { LedgerCounter } from './ledger-counter.js';
import { neighbour } from './neighbours.js';
import type { Parts, Runs } from './runs.js';

/** A request waits for its history to be gathered for at most this fraction of the time left to its deadline. */
const WAIT_SHARE = 0.1;

export interface Finding {
  decision: Decision;
  history: History;
  /** The counter that supplied the history. It must be told whether the request runs, waits or is parked. */
  counter: Counter;
}

export type Examination = ReturnType<typeof examine>;

/**
 * Gathers the histories of some redelivered requests, and resolves `complete` when it has them. This is the only place
 * that chooses between `LedgerCounter` and `HeaderCounter`.
 */
export function examine(requests: Redelivery[], parts: Parts, runs: Runs, byHeaders: HeaderCounter) {
  const { link, consumer, ledger, liveness } = parts;
  const { maxDeliveries } = consumer.plan;
  const byLedger = new LedgerCounter(ledger, liveness, runs);
  const startedAt = performance.now();
  let hasLedger = true;

  async function gather(): Promise<void> {
    runs.keepLedgerOpen();
    // A copy whose run is counted in its headers must not wait for the ledger, because a process death during the wait
    // would count against it.
    if (!requests.every(({ job }) => carriesCount(job.request))) hasLedger = await ledger.open();
    await byLedger.gather(requests);
  }

  /** Resolves when the request has waited as long as it may for its history, or when `end` resolves if sooner. */
  function waitLimitOf({ job }: Redelivery, end: Promise<unknown>): Promise<unknown> {
    // A quorum queue's headers show when this is the first redelivery. The ledger then has no runs of the request, so
    // the request waits only until the ledger is writable and its own run can be recorded.
    const { 'x-delivery-count': count, 'x-acquired-count': acquired = count } = job.request.headers ?? {};
    const hasNoRecords =
      job.request.redelivered && count === 1 && acquired === 1 && !job.request.headers?.[COUNTED.runs];
    const writable = hasNoRecords ? ledger.writable : undefined;
    return within(job.remaining() * WAIT_SHARE, Promise.race([end, writable ?? end]));
  }

  /** Decides from what is known now. Acting on one request's decision can change the decision for the next. */
  function find(request: Redelivery): Finding {
    const { job } = request;
    const counter: Counter =
      maxDeliveries < Infinity && (!hasLedger || carriesCount(job.request)) ? byHeaders : byLedger;
    // Even if the ledger's queue is unusable, this worker knows which requests it has answered or is still running.
    const { answered, stalled } = byLedger.historyOf(request);
    const history = { ...counter.historyOf(request), answered, stalled };
    const hasWaited = startedAt - job.arrivedAt >= counter.reconnectTime;
    const decision = decide(history, { maxDeliveries, neighbour: neighbour(), hasWaited });
    // After an event-loop stall or a lost connection, the history may be out of date.
    const isReliable = job.acks.channel.open && !link.disturbedSince(startedAt);
    const isHeldBack = decision === 'run alone' && counter.mayRunAlone?.(request) === false;
    return { decision: isReliable && !isHeldBack ? decision : 'wait', history, counter };
  }

  const complete = Promise.all([gather(), byHeaders.gather(requests)]);
  return { complete, waitLimitOf, find, claimAnswers: (answered: Redelivery[]) => byLedger.claimAnswers(answered) };
}
