import { finishedRuns, idsIn } from './world/world.js';

/** Timers are not exact, and a long call's outcome passes through its store. */
const DEADLINE_SLACK = 20;

const requestsOf = (world) => [...world.requests.values()];
const hasFault = (plan, ...kinds) => plan.faults.some(({ kind }) => kinds.includes(kind));
const countOf = (id, ids) => ids.filter((each) => each === id).length;

// The known limits of recovery. The checks excuse nothing else.

/** A narrow account may not keep a ledger, and one that does not answer is of no use. */
const lacksLedger = (plan) => plan.worker.narrow || hasFault(plan, 'unanswered');

/** Running out of memory runs no listener, and an error in a batch handler names no single request. */
const killsWithoutWord = (plan, { poison, queue }) =>
  poison === 'out of memory' || Boolean(poison && plan.worker.queues[queue].size);

/** With a higher limit, one end that was not recorded does no harm. */
const hasLimitOfTwo = ({ worker }) => Object.values(worker.queues).some(({ maxDeliveries }) => maxDeliveries === 2);

/** Whether a process dies without a word, or something happens that cannot be told from that. */
function hasUnexplainedEnd(plan) {
  const { traffic, faults } = plan;
  if (hasFault(plan, 'kill', 'crash') || traffic.some((request) => killsWithoutWord(plan, request))) return true;
  // A process cannot say that it was stopped if it has no working connection at that moment.
  const blocks = traffic.some((request) => request.blocks);
  if (hasFault(plan, 'signal', 'close') && (blocks || hasFault(plan, 'silence', 'stall', 'cut')) && hasLimitOfTwo(plan))
    return true;
  // An error names no request if that is on its first delivery, and started before any redelivered one.
  if (hasLimitOfTwo(plan) && traffic.some(({ poison }) => poison)) return true;
  if (!lacksLedger(plan)) return false;
  // Without a ledger, nothing records that a process outlived its connection.
  const onWorkers = faults.filter(({ bridge }) => bridge === undefined);
  const losesLink = hasFault({ faults: onWorkers }, 'cut', 'silence', 'stall', 'restart');
  if (losesLink || blocks) return true;
  // Nor can a process that is ending wait for the broker to confirm the copy of a message that must not be lost.
  const endsAbruptly = hasFault(plan, 'signal') || traffic.some(({ poison }) => poison);
  return endsAbruptly && traffic.some(({ kind, persistent }) => !['call', 'stream'].includes(kind) || persistent);
}

/**
 * A first delivery is not recorded, so a limit of two needs one more run when nothing says who caused the death. Any
 * fault but a plain signal can hide a death or lose the count, which then starts again.
 */
function allowedDeaths(plan, request) {
  const { maxDeliveries } = plan.worker.queues[request.queue];
  const limit = killsWithoutWord(plan, request) || lacksLedger(plan) ? Math.max(maxDeliveries, 3) : maxDeliveries;
  const isPlainSignal = ({ kind }) => kind === 'signal' && plan.worker.graceOnSignal === undefined;
  const disturbances = plan.faults.filter((fault) => !isPlainSignal(fault)).length;
  return limit * (1 + disturbances + Number(plan.traffic.some(({ blocks }) => blocks)));
}

/** Without a ledger, a worker knows only of its own runs. */
const allowedBlockingRuns = (plan) => (lacksLedger(plan) ? Math.max(2, plan.workers) : 2);

// Each check yields a kind of failure and its details.

function* checkCalls({ world }) {
  for (const request of requestsOf(world).filter(({ kind }) => kind !== 'foreign')) {
    const { id, kind, outcome, startedAt, endedAt, timeout, wokeAt, replies, error, runs } = request;
    if (!outcome) yield ['a call never ended', id];
    else if (endedAt > Math.max(startedAt + timeout, wokeAt) + DEADLINE_SLACK) {
      yield ['a call ended late', `${id} after ${Math.round(endedAt - startedAt)} of ${timeout} ms`];
    }
    const expected = { send: 0, stream: 2 }[kind] ?? 1;
    if (outcome === 'ok' && (replies.length !== expected || replies.some((reply) => reply?.id !== id))) {
      yield ['a call got the wrong reply', `${id} got ${JSON.stringify(replies)}`];
    }
    if (error?.delivered === 'no' && runs.length > 0) yield ["a call ran despite delivered: 'no'", id];
  }
}

/** The user's own policy may dead-letter a message, and a restart loses a transient one. */
function* checkNothingIsLost({ world, drained }) {
  const { broker } = world;
  const queued = [...world.queues].flatMap((queue) => broker.takeRemaining(queue));
  const expired = broker.deadLetters.filter(({ headers }) => world.queues.has(headers['x-death'][0].queue));
  const elsewhere = [...queued, ...expired, ...broker.lost].flatMap(idsIn);
  if (!drained) yield ['the queues never drained', queued.flatMap(idsIn).join(' ')];
  for (const request of requestsOf(world)) {
    const { id, kind, outcome, copies, parked, replies } = request;
    if (outcome !== 'ok' || (kind !== 'send' && kind !== 'foreign')) continue;
    const due = copies - parked.filter(({ kept }) => kept).length - countOf(id, elsewhere);
    const ran = finishedRuns(request).length;
    if (ran < due)
      yield [`a ${kind === 'send' ? 'confirmed message' : 'foreign request'} never ran`, `${id}: ${ran} of ${due}`];
    else if (kind === 'foreign' && replies.length < due) {
      yield ['a foreign request got no reply', `${id}: ${replies.length} of ${due}`];
    }
  }
}

function* checkRecovery({ world, plan }) {
  const requests = requestsOf(world);
  const spoiled = requests.filter(({ blocks, poison }) => blocks || poison);
  const onlyBlocks = !spoiled.some(({ poison }) => poison) && plan.faults.every(({ kind }) => kind === 'unanswered');
  for (const request of requests) {
    const { id, kind, copies, poison, blocks, deaths, runs, parked } = request;
    if (deaths > allowedDeaths(plan, request)) yield ['a poison request cost too many processes', `${id}: ${deaths}`];
    // A stream ends with its connection, so its worker has no reply that it could send again.
    const isBounded = onlyBlocks && kind !== 'stream';
    if (blocks && isBounded && runs.length > allowedBlockingRuns(plan)) {
      yield ['a blocking handler ran too often', `${id}: ${runs.length} times`];
    }
    if (isBounded && plan.workers === 1 && finishedRuns(request).length > copies) {
      yield ['a single worker repeated its own run', id];
    }
    if (!poison && parked.length > 0 && !hasUnexplainedEnd(plan)) {
      yield ['a healthy request was parked', `${id}: ${parked[0].reason}`];
    }
  }
}

/** A parked request or a reply is the user's own message, so the user's policy may have it. */
function* checkDeadLetters({ world }) {
  for (const { headers } of world.broker.deadLetters) {
    const [, ours] = /^stashbridge\.(\w+)/.exec(headers['x-death'][0].queue) ?? [];
    if (ours && !['parked', 'replies', 'results'].includes(ours))
      yield [`a message of stashbridge.${ours} was dead-lettered`, ''];
  }
}

/** The failures of one run. This empties its queues. */
export function check(run) {
  const errors = run.world.errors.map((error) => ['an unexpected error', error?.stack ?? String(error)]);
  const checks = [checkCalls, checkNothingIsLost, checkRecovery, checkDeadLetters];
  return [...errors, ...checks.flatMap((each) => [...each(run)])];
}

function succeeded(request) {
  const { kind, outcome, copies, parked, replies } = request;
  if (outcome !== 'ok' || parked.length > 0) return false;
  return kind === 'foreign' ? replies.length >= copies : finishedRuns(request).length > 0;
}

/** The time from the first request until the last has been answered or has run. */
export function durationOf(world) {
  const requests = requestsOf(world);
  const doneAt = (request) => {
    const ends = finishedRuns(request).map(({ endedAt }) => endedAt);
    return Math.max(request.endedAt, ends.sort((a, b) => a - b)[request.copies - 1] ?? 0);
  };
  const last = requests.reduce((latest, request) => Math.max(latest, doneAt(request)), 0);
  return last - requests[0].startedAt;
}

/** Without a limit, a poison request would never stop, so there would be nothing to compare with. */
export const promisesNoHarm = (plan) => !hasUnexplainedEnd(plan) && !plan.traffic.some(({ poison }) => poison);

/** How a run with the protections was worse than one without them, if it was. */
export function harmIn({ world, plan }, unprotected) {
  if (!requestsOf(unprotected).every(succeeded)) return undefined;
  const failed = requestsOf(world).filter((request) => !succeeded(request));
  if (failed.length > 0) {
    const [{ id, outcome, error }] = failed;
    return ['harm: requests failed', `${failed.length}, first ${id} (${error?.message ?? outcome})`];
  }
  // Each new process has to wait for a ledger that does not answer, and its copies then go to the back of the queue.
  if (hasFault(plan, 'unanswered')) return undefined;
  const [taken, needed] = [world, unprotected].map((each) => Math.round(durationOf(each)));
  if (taken > needed * 1.25 + 3000) return ['harm: requests were slowed', `${taken} ms against ${needed}`];
}
