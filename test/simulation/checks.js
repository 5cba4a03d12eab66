// What must hold when a run is over. `acts/` has the checks that are made during the run.
import { faultsOn, lacksLedger, requestsOf } from './truth.js';
import { finishedRuns, idsIn } from './world/world.js';

/** Timers are not exact, and a long call's outcome passes through its store. */
const DEADLINE_SLACK = 20;

const countOf = (id, ids) => ids.filter((each) => each === id).length;

// Each check yields a kind of failure and its details, or calls `verify`.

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

/**
 * A first delivery is not recorded, so a limit of two needs one more run when nothing says who caused the death. A fault
 * on a process that held the request can hide that one death. A broker restart, or the loss of the ledger, loses the count.
 */
function allowedDeaths(run, { poison, queue, deliveries, runs, kind, startedAt, timeout }) {
  const { plan, world } = run;
  const { maxDeliveries, size } = plan.worker.queues[queue];
  const [from, to] = [deliveries[0].at, deliveries.at(-1).at];
  // Running out of memory runs no listener, and an error in a batch handler names no single request.
  const isUnexplained = poison === 'out of memory' || size || lacksLedger(run, to);
  const limit = isUnexplained ? Math.max(maxDeliveries, 3) : maxDeliveries;
  const resets = faultsOn(world, undefined, from, to, ['restart', 'unanswered']).length;
  const killed = deliveries.filter(({ host }) => host.killer?.poison);
  // A call runs without the facts once it has waited for them for a tenth of its time.
  const ranUnchecked = ({ host, at }) =>
    runs.some((each) => each.host === host && each.startedAt - at >= (each.remaining ?? Infinity) / 10 - 2);
  // Without a ledger, a short call is not counted if that would move it behind a backlog.
  const keptItsPlace = ({ at, hadBacklog }) =>
    lacksLedger(run, at) && hadBacklog && kind !== 'send' && startedAt + timeout - at < 20_000;
  const hidden = killed.filter(
    (each) =>
      faultsOn(world, each.host, each.at, each.host.endedAt).length > 0 || ranUnchecked(each) || keptItsPlace(each),
  ).length;
  return limit * (1 + resets) + hidden;
}

function checkRecovery(run) {
  const { world, plan, verify } = run;
  for (const request of requestsOf(world).filter(({ runs }) => runs.length > 0)) {
    const { id, kind, copies, poison, blocks, deaths, runs, deliveries, publishes } = request;
    if (poison)
      verify('a poison request costs few processes', deaths <= allowedDeaths(run, request), `${id}: ${deaths}`);
    // Only stalls have touched this request. A stream ends with its connection, so it has no reply to send again.
    const [from, to] = [deliveries[0].at, deliveries.at(-1).at];
    const faults = faultsOn(world, undefined, from, to);
    const hasDeath = deliveries.some(({ host }) => host.endedAt <= to);
    if (kind === 'stream' || hasDeath || faults.length === 0 || faults.some((fault) => fault.kind !== 'stall'))
      continue;
    // Without a ledger, a worker knows only of its own runs.
    const allowed = lacksLedger(run, to) ? Math.max(2, plan.workers) : 2;
    if (blocks) verify('a blocking handler runs at most twice', runs.length <= allowed, `${id}: ${runs.length} times`);
    const sent = request.idempotent ? publishes : copies;
    if (plan.workers === 1)
      verify('a worker does not repeat its run after a stall', finishedRuns(request).length <= sent, id);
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

/** Checks a run that is over. This empties its queues. */
export function check(run) {
  const { world, verify } = run;
  verify('no error is unexpected', world.errors.length === 0, world.errors[0]?.stack ?? String(world.errors[0]));
  const checks = {
    'every call ends once, in time, with its own reply': checkCalls,
    'nothing is lost': checkNothingIsLost,
    'nothing of ours is dead-lettered': checkDeadLetters,
  };
  for (const [name, each] of Object.entries(checks)) {
    const [failure] = each(run);
    verify(name, !failure, failure?.join(': '));
  }
  checkRecovery(run);
}
