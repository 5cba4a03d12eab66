import { check, harmIn, promisesNoHarm } from './checks.js';
import { drawPlan } from './plan.js';
import { LEDGERS, World } from './world/world.js';

async function runPlan(code, plan, { limit, shedding, verbose }) {
  const { seed, latency, policyTtl } = plan;
  const world = new World(code, { seed, latency, policyTtl, verbose });
  const queues = structuredClone(plan.worker.queues);
  if (!limit) for (const options of Object.values(queues)) options.maxDeliveries = Infinity;
  const workers = Array.from({ length: plan.workers }, () => world.addWorker({ ...plan.worker, queues }));
  const bridges = plan.bridges.map((options) => world.addBridge({ ...options, loadShedding: shedding }));
  const foreign = world.addForeignCaller();

  for (const { at, kind, bridge, ...wanted } of plan.traffic) {
    world.at(at, () => (kind === 'foreign' ? foreign.call(wanted) : bridges[bridge][kind](wanted)));
  }
  for (const { at, kind, worker, bridge, ms } of plan.faults) {
    world.at(at, () => {
      if (kind === 'restart') world.broker.restart(ms);
      else if (kind === 'unanswered') world.broker.stopAnswering(...LEDGERS);
      else (workers[worker] ?? bridges[bridge])[kind](ms);
    });
  }
  const drained = await world.run();
  // Whatever is left in a queue has to get its chance to expire.
  if (policyTtl) await world.runUntil(world.now + policyTtl + 1000);
  return { plan, world, drained };
}

/**
 * Runs a seed and checks it. `failures` maps each kind of failure to its first case. Without `shedding`, load shedding is
 * off in both runs, so any harm is that of the delivery limit.
 */
export async function runSeed(code, seed, { shedding = true, verbose = false } = {}) {
  const plan = drawPlan(seed);
  const run = await runPlan(code, plan, { limit: true, shedding, verbose });
  const found = check(run);
  let unprotected;
  if (promisesNoHarm(plan)) {
    unprotected = (await runPlan(code, plan, { limit: false, shedding: false, verbose })).world;
    const harm = harmIn(run, unprotected);
    if (harm) found.push(harm);
  }
  return { plan, world: run.world, unprotected, failures: new Map(found.reverse()) };
}
