import { watchBridges } from './acts/bridge.js';
import { watchParking } from './acts/parking.js';
import { watchWorkers } from './acts/worker.js';
import { check } from './checks.js';
import { checkHarm } from './harm.js';
import { drawPlan } from './plan.js';
import { RECOVERY_TIME } from './truth.js';
import { LEDGERS, World } from './world/world.js';

const PROTECTED = { limit: true, loadShedding: true, breaker: true };
const UNPROTECTED = { limit: false, loadShedding: false, breaker: false };
/** By then an open breaker is ready for its trial, and a worker is back from its last restart. */
const PAUSE_AFTERWARDS = 6000;

async function runPlan(code, plan, options, verify, verbose) {
  const { seed, latency, policyTtl } = plan;
  const { limit, ...bridgeOptions } = options;
  const world = new World(code, { seed, latency, policyTtl, verbose });
  const run = { plan, world, options, verify };
  watchWorkers(run, watchBridges(run));
  watchParking(run);

  const queues = structuredClone(plan.worker.queues);
  if (!limit) for (const handler of Object.values(queues)) handler.maxDeliveries = Infinity;
  const workers = Array.from({ length: plan.workers }, () => world.addWorker({ ...plan.worker, queues }));
  const bridges = plan.bridges.map((own) => world.addBridge({ ...own, ...bridgeOptions }));
  const foreign = world.addForeignCaller();
  const send = (start, { at, kind, bridge, ...wanted }) =>
    world.at(start + at, () => (kind === 'foreign' ? foreign.call(wanted) : bridges[bridge][kind](wanted)));

  // Without a limit, a poison request would never stop.
  for (const request of plan.traffic) send(0, limit ? request : { ...request, poison: undefined });
  for (const { at, kind, worker, bridge, ms } of plan.faults) {
    world.at(at, () => {
      if (kind === 'restart') world.broker.restart(ms);
      else if (kind === 'unanswered') world.broker.stopAnswering(...LEDGERS);
      else (workers[worker] ?? bridges[bridge])[kind](ms);
    });
  }
  run.drained = await world.run();
  const calm = Math.max(world.now, ...world.faults.map(({ to }) => to + RECOVERY_TIME));
  for (const request of plan.afterwards) send(calm + PAUSE_AFTERWARDS, { ...request, afterwards: true });
  run.drained = (await world.run()) && run.drained;
  // Whatever is left in a queue has to get its chance to expire.
  if (policyTtl) await world.runUntil(world.now + policyTtl + 1000);
  return run;
}

/**
 * Runs a seed with and without the protections, and checks both runs. `applied` has the checks that had something to
 * judge, and `failures` maps each check that failed to its first case.
 */
export async function runSeed(code, seed, { shedding = true, verbose = false } = {}) {
  const plan = drawPlan(seed);
  const [applied, failures] = [new Set(), new Map()];
  const verifier = (note) => (name, holds, details) => {
    applied.add(name);
    if (!holds && !failures.has(name)) failures.set(name, `${details}${note}`);
  };
  const run = await runPlan(code, plan, { ...PROTECTED, loadShedding: shedding }, verifier(''), verbose);
  const baseline = await runPlan(code, plan, UNPROTECTED, verifier(', without protections'), verbose);
  check(run);
  check(baseline);
  checkHarm(run, baseline.world);
  return { plan, world: run.world, unprotected: baseline.world, applied, failures };
}
