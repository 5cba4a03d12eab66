import { within } from '../../base/time.js';
import { COUNTED } from '../../wire/parking.js';
import type { Counter, Redelivery } from './counter.js';
import { type Decision, decide, type History } from './decide.js';
import { carriesCount, type HeaderCounter } from './header-counter.js';
import { LedgerCounter } from './ledger-counter.js';
import { neighbour } from './neighbours.js';
import type { Parts, Runs } from './runs.js';

/** A call waits for the facts for at most this share of the time that it has left. */
const WAIT_SHARE = 0.1;

export interface Finding {
  decision: Decision;
  history: History;
  /** The counter that gave the history. It has to be told whether the request runs, waits or is parked. */
  counter: Counter;
}

export type Examination = ReturnType<typeof examine>;

/**
 * Gathers the facts about some redelivered requests, and resolves `complete` when it has them. Only this function
 * chooses between the two counters.
 */
export function examine(requests: Redelivery[], parts: Parts, runs: Runs, byHeaders: HeaderCounter) {
  const { link, consumer, ledger, liveness } = parts;
  const { maxDeliveries } = consumer.plan;
  const byLedger = new LedgerCounter(ledger, liveness, runs);
  const startedAt = performance.now();
  let hasLedger = true;

  async function gather(): Promise<void> {
    runs.keepLedgerOpen();
    // A copy whose headers count its run must not wait for the ledger, as a death meanwhile would count against it.
    if (!requests.every(({ job }) => carriesCount(job.request))) hasLedger = await ledger.open();
    await byLedger.gather(requests);
  }

  /** Resolves when the request has waited for the facts as long as it may, or when `end` does if that is sooner. */
  function waitLimitOf({ job }: Redelivery, end: Promise<unknown>): Promise<unknown> {
    // A quorum queue's headers show a first redelivery. The ledger has no runs of such a request, so the request waits
    // only until its own run can be recorded.
    const { 'x-delivery-count': count, 'x-acquired-count': acquired = count } = job.request.headers ?? {};
    const hasNoRecords =
      job.request.redelivered && count === 1 && acquired === 1 && !job.request.headers?.[COUNTED.runs];
    const writable = hasNoRecords ? ledger.writable : undefined;
    return within(job.remaining() * WAIT_SHARE, Promise.race([end, writable ?? end]));
  }

  /** Decides on the facts that are known now. Acting on one decision can change the next. */
  function find(request: Redelivery): Finding {
    const { job } = request;
    const counter: Counter =
      maxDeliveries < Infinity && (!hasLedger || carriesCount(job.request)) ? byHeaders : byLedger;
    // Even without the ledger's queue, this worker knows which runs it has answered or is still running.
    const { answered, stalled } = byLedger.historyOf(request);
    const history = { ...counter.historyOf(request), answered, stalled };
    const hasWaited = startedAt - job.arrivedAt >= counter.reconnectTime;
    const decision = decide(history, { maxDeliveries, neighbour: neighbour(), hasWaited });
    // After a stall or a lost connection, the facts may be out of date.
    const isReliable = job.acks.channel.open && !link.disturbedSince(startedAt);
    const isHeldBack = decision === 'run alone' && counter.mayRunAlone?.(request) === false;
    return { decision: isReliable && !isHeldBack ? decision : 'wait', history, counter };
  }

  const complete = Promise.all([gather(), byHeaders.gather(requests)]);
  return { complete, waitLimitOf, find, claimAnswers: (answered: Redelivery[]) => byLedger.claimAnswers(answered) };
}
