// Each parked request is checked when it is parked, against how the processes that held it really ended.
import { faultsOn, hadLinkFault, lacksLedger } from '../truth.js';

/** Whether a delivery ended with its process's death, or in a way that workers are known to be unable to tell from that. */
function mayCount(run, request, { host, at, endedAt }) {
  const { world } = run;
  if (host.killer) return true;
  const hasStopped = host.endedAt < Infinity;
  if (lacksLedger(run, endedAt)) {
    // Nothing records that a process outlived its connection.
    if (hadLinkFault(world, host, at, endedAt)) return true;
    // A process that a signal is ending cannot wait for the confirm of a copy that must not be lost.
    const mustNotBeLost = !['call', 'stream'].includes(request.kind) || request.persistent;
    return hasStopped && mustNotBeLost && faultsOn(world, host, host.endedAt, host.endedAt, ['close']).length === 0;
  }
  // A process cannot say that it was stopped if it has no working connection.
  if (hasStopped && hadLinkFault(world, host, host.endedAt, host.endedAt)) return true;
  // It looks dead for as long as it cannot reconnect: while its link is silent, or if it loses its link during a stall.
  const has = (...kinds) => faultsOn(world, host, at, world.now, kinds).length > 0;
  return has('silence') || (has('stall') && has('cut', 'restart'));
}

export function watchParking(run) {
  const { world, plan, options, verify } = run;
  world.events.on('parked', (request) => {
    const { id, queue, deliveries, copies, poison } = request;
    const requeued = deliveries.filter(({ how }) => how === 'requeued');
    // Nothing is recorded about a first delivery, so it counts however it ended. So does a wait in a broker that restarts.
    const restarts = faultsOn(world, undefined, request.startedAt, deliveries[0].at, ['restart']);
    const counted = requeued.filter(
      (delivery, index) => (index < copies && !restarts.length) || mayCount(run, request, delivery),
    );
    const deaths = counted.length + Math.min(restarts.length, 1);
    const limit = options.limit ? plan.worker.queues[queue].maxDeliveries : Infinity;
    verify('a request is parked only after enough deaths', deaths >= limit, `${id}: ${deaths} of ${limit}`);

    // A request that ran alone can still be killed by a newcomer, whose first delivery nobody keeps apart.
    const { host } = counted.at(-1) ?? {};
    if (poison || !host?.killer?.poison) return;
    const isNewcomer = host.killer.deliveries[0].host === host;
    verify('a request is not parked for the crash of another', isNewcomer, `${id} for ${host.killer.id}`);
  });
}
