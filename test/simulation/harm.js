// Compares a run with the same run without any protection.
import { RECOVERY_TIME, requestsOf } from './truth.js';
import { finishedRuns } from './world/world.js';

/** An open breaker lets a trial through after this many milliseconds, and the trial then has to be answered. */
const BREAKER_RESET = 5000;
/** A bridge finds an empty queue at its next look. */
const LOOK_EVERY = 200;

function succeeded(request) {
  const { kind, outcome, copies, parked, replies } = request;
  if (outcome !== 'ok' || parked.length > 0) return false;
  return kind === 'foreign' ? replies.length >= copies : finishedRuns(request).length > 0;
}

/** The time from the first request until the last has been answered or has run. */
export function durationOf(world) {
  const requests = requestsOf(world).filter(({ afterwards }) => !afterwards);
  const doneAt = (request) => {
    const ends = finishedRuns(request).map(({ endedAt }) => endedAt);
    return Math.max(request.endedAt, ends.sort((a, b) => a - b)[request.copies - 1] ?? 0);
  };
  const last = requests.reduce((latest, request) => Math.max(latest, doneAt(request)), 0);
  return last - requests[0].startedAt;
}

/** When the last fault was over, and the last request that is not part of the steady traffic had been dealt with. */
function calmOf(world) {
  let calm = Math.max(world.lastStartAt, ...world.faults.map(({ to }) => to)) + RECOVERY_TIME;
  const requests = requestsOf(world);
  for (const { endedAt, deliveries, runs, ms } of requests.filter(({ steady }) => !steady)) {
    const ends = [...deliveries.map((each) => each.endedAt ?? 0), ...runs.map(({ startedAt }) => startedAt + ms)];
    calm = Math.max(calm, endedAt, ...ends);
  }
  // The steady calls that have queued up meanwhile are a part of the burst, and fill the workers until they end.
  for (const { startedAt, endedAt, deliveries } of requests) {
    const hasQueued = (deliveries.at(-1)?.at ?? Infinity) - startedAt > LOOK_EVERY;
    if (startedAt <= calm && hasQueued) calm = Math.max(calm, endedAt);
  }
  return calm + LOOK_EVERY;
}

const describe = ({ id, error, outcome }) => `${id} (${error?.message ?? outcome})`;

/** From when the last fault or burst is over, each call that succeeds without protections succeeds with them. */
function compareCalmCalls({ world, verify }, baseline) {
  const calm = Math.max(calmOf(world), calmOf(baseline));
  for (const request of requestsOf(world)) {
    const { id, afterwards, startedAt, outcome } = request;
    const isCalm = afterwards || startedAt > calm + (outcome === 'CIRCUIT_OPEN' ? 2 * BREAKER_RESET : 0);
    if (!isCalm || !succeeded(baseline.requests.get(id))) continue;
    verify(
      `no harm to calls ${afterwards ? 'after everything else' : 'of steady traffic'}`,
      succeeded(request),
      describe(request),
    );
  }
}

/** If every request succeeds without protections, and no process dies, the protections have nothing to do at all. */
function compareWholeRun({ world, verify }, baseline) {
  const requests = requestsOf(world);
  const hasDeath = requests.some(({ deliveries }) => deliveries.some(({ host }) => host.killer));
  if (hasDeath || !requestsOf(baseline).every(succeeded)) return;
  // Whether a request was rightly parked has been checked when it happened.
  const failed = requests.find((request) => !succeeded(request) && request.parked.length === 0);
  verify('no harm where everything succeeds without protections', !failed, failed && describe(failed));
  // Each new process has to wait for a ledger that does not answer, and its copies then go to the back of the queue.
  if (world.faults.some(({ kind }) => kind === 'unanswered')) return;
  const [taken, needed] = [world, baseline].map((each) => Math.round(durationOf(each)));
  verify('the protections cost little time', taken <= needed * 1.25 + 3000, `${taken} ms against ${needed}`);
}

export function checkHarm(run, baseline) {
  compareCalmCalls(run, baseline);
  compareWholeRun(run, baseline);
}
