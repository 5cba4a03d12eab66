// Each start of a handler, ack and requeue is checked when it happens.
import { clockSlack, correlationIdsIn, deadlineOf, faultsOn, hadLinkFault } from '../truth.js';
import { finishedRuns, idsIn } from '../world/world.js';

/** A worker keeps a caller's clock for this long, so a fault that has spoilt its measurement lasts as long. */
const CLOCK_MEMORY = 30_000;

export function watchWorkers(run, viewOf) {
  const { world, plan, options, verify } = run;
  const slack = clockSlack(plan);
  const byCorrelationId = new Map();
  /** How many handlers are under way, by process and queue. */
  const active = new Map();

  function notePublish({ queue, message, sender }) {
    const isRequest = world.queues.has(queue) || queue.startsWith('stashbridge.parked');
    const ids = correlationIdsIn(message);
    if (isRequest) {
      for (const [index, request] of world.requestsIn(message).entries()) {
        if (sender.startsWith('worker')) request.copiedAt = world.now;
        else request.publishes = (request.publishes ?? 0) + 1;
        if (request.caller) byCorrelationId.set(ids[index], [request]);
      }
      if (message.correlationId?.endsWith('.pack'))
        byCorrelationId.set(message.correlationId, world.requestsIn(message));
    } else if (message.headers?.['x-sb-reply-kind'] !== 'item' && !queue.startsWith('stashbridge.runs')) {
      const foreign = queue.startsWith('foreign') ? world.requestsIn(message) : [];
      for (const request of [...ids.flatMap((id) => byCorrelationId.get(id) ?? []), ...foreign])
        request.isAnswered = true;
    }
  }

  /** A bridge sheds after a timeout, for as long as it finds requests waiting or cannot look. */
  function wasShedding({ caller, queue, startedAt, timeout }) {
    const { timeouts, looks } = viewOf(caller, queue);
    const since = startedAt - 2 * timeout;
    const sawBacklog = looks.some(({ at, messages }) => messages > 0 && at >= since && at <= startedAt);
    const couldNotLook = hadLinkFault(world, caller, since, startedAt);
    const hasLostItsLike = timeouts.some((lost) => lost.at <= startedAt && lost.timeout >= timeout);
    const hasWaited = world.now - startedAt > 0.4 * timeout - slack;
    return options.loadShedding && hasLostItsLike && hasWaited && (sawBacklog || couldNotLook);
  }

  function checkAck(delivery, request) {
    const { id, kind, caller, outcome, runs } = request;
    if (request.copiedAt >= delivery.at) return;
    if (kind === 'send')
      return verify('a message is acked only after it has run', finishedRuns(request).length > 0, id);
    if (caller && !request.isAnswered && (outcome || world.now >= deadlineOf(request) - slack)) return;
    const hasStarted = runs.some(({ host, startedAt }) => host === delivery.host && startedAt >= delivery.at);
    if (request.isAnswered || hasStarted) verify('a request is acked only after its reply', request.isAnswered, id);
    else verify('a request is skipped only if its bridge was shedding', caller && wasShedding(request), id);
  }

  /** Without the control exchange, or after a fault, a worker errs towards giving a request more time. */
  function checkDeadline(request, { host, startedAt, remaining }) {
    const { id, kind, caller, timeout } = request;
    if (remaining === undefined || !caller || kind === 'send') return;
    const error = startedAt + remaining - deadlineOf(request);
    const isDisturbed = [host, caller].some((each) => hadLinkFault(world, each, startedAt - CLOCK_MEMORY, startedAt));
    // A bridge that has lost its reply queue can no longer be asked for its time at that address.
    const mayErr = plan.worker.narrow || isDisturbed || request.outcome === 'UNAVAILABLE';
    const isRight = remaining > 0 && remaining < timeout + 1 && error >= -slack && (mayErr || error <= slack);
    verify('a handler starts in time, and knows its deadline', isRight, `${id}: ${remaining} ms left, off by ${error}`);
  }

  function checkConcurrency({ id, queue }, { process }, change) {
    const count = (active.get(process + queue) ?? 0) + change;
    active.set(process + queue, count);
    verify('no more handlers run than the concurrency', count <= plan.worker.queues[queue].concurrency, id);
  }

  function checkSignal({ id }, { host, startedAt, remaining, watches }) {
    if (!watches || faultsOn(world, host, startedAt, world.now, ['stall']).length > 0) return;
    verify("a handler's signal aborts at its deadline", world.now <= startedAt + remaining + slack, id);
  }

  function checkRepeat(request) {
    const { id, runs, deliveries, copies, publishes, idempotent, failsOnce } = request;
    // A process that is stopping hands a request back by a copy, if that is how its runs are counted.
    const isHandedBack = ({ host, at }) =>
      !host.alive || faultsOn(world, host, at, world.now, ['close', 'signal']).length > 0;
    const wasRun = ({ host, at, endedAt = Infinity }) =>
      runs.some((run) => run.host === host && run.startedAt >= at && run.startedAt <= endedAt);
    const requeues = deliveries.filter(
      (each) => each.how === 'requeued' || (isHandedBack(each) && wasRun(each)),
    ).length;
    const allowed = (idempotent ? publishes : copies) + requeues + Number(Boolean(failsOnce));
    verify('a request runs again only after a requeue or a resend', runs.length <= allowed, id);
  }

  world.events
    .on('published', notePublish)
    .on('acked', (delivery) => {
      for (const request of delivery.requests) checkAck(delivery, request);
    })
    .on('requeued', ({ host, at, message }) => {
      const hasCause = !host.alive || faultsOn(world, host, at, world.now).length > 0;
      verify('a request is requeued only by a fault', hasCause, idsIn(message).join(' '));
    })
    .on('ran', (request, started) => {
      checkDeadline(request, started);
      checkRepeat(request);
      checkConcurrency(request, started, 1);
    })
    .on('woke', (request, started) => {
      checkSignal(request, started);
      checkConcurrency(request, started, -1);
    });
}
