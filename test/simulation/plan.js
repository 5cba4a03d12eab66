import { randomFor } from './world/random.js';
import { POISONS } from './world/workers.js';

/** Traffic starts once everything has connected. */
const START = 1000;
/** About the most milliseconds of work that a burst gives each slot of a worker, so that runs stay short. */
const MAX_BACKLOG = 40_000;

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Everything that will happen in a seed's run, as plain data. */
export function drawPlan(seed) {
  const random = randomFor(`plan ${seed}`);
  const { chance, integer, pick } = random;
  const narrow = chance(0.15);
  const plan = {
    seed,
    latency: pick(0.2, 0.5, 2, 10),
    policyTtl: chance(0.15) ? pick(20_000, 60_000) : undefined,
    workers: pick(1, 1, 2, 2, 3, 5),
    worker: {
      narrow,
      heartbeat: pick(5, 5, 5, 2),
      restartAfter: pick(50, 500, 3000),
      graceOnSignal: chance(0.15) ? pick(0, 2000) : undefined,
      survives: chance(0.15),
      queues: { work: drawHandler(random), ...(chance(0.2) && { other: drawHandler(random) }) },
    },
    bridges: times(pick(1, 1, 2), () => ({ narrow: narrow && chance(0.5) })),
  };
  const span = pick(0, 2000, 10_000, 30_000);
  plan.traffic = times(integer(1, 4), () => drawBurst(random, plan, START + integer(0, span))).flat();
  if (chance(0.2)) plan.traffic.push(...drawLoad(random, plan, START + integer(0, span)));
  if (chance(0.25)) plan.traffic.push(...drawOverload(random, plan, START + integer(0, span)));
  if (plan.worker.survives) leakErrors(random, plan);
  if (chance(0.2)) spoilOne(random, plan, { blocks: pick(3000, 8000, 17_000, 40_000) });
  const poisons = plan.worker.survives ? ['exit', 'out of memory'] : Object.keys(POISONS);
  if (chance(0.2)) spoilOne(random, plan, { poison: pick(...poisons) });
  plan.faults = drawFaults(random, plan);
  if (chance(0.3)) plan.traffic.push(...drawSteady(random, plan, START + span + 20_000));
  plan.traffic.sort((a, b) => a.at - b.at);
  plan.afterwards = drawAfterwards(random, plan);
  return plan;
}

function drawHandler({ chance, pick }) {
  const concurrency = pick(1, 2, 5, 20, 100, 100);
  return {
    concurrency,
    maxDeliveries: pick(2, 3, 4, 4, 4, 6),
    ...(chance(0.3) && { pack: true }),
    ...(chance(0.15) && { size: Math.min(pick(2, 10), concurrency), wait: pick(5, 200) }),
    ...(chance(0.2) && { retry: { attempts: 3, delay: pick(10, 500) } }),
    ...pick({ maxPriority: 5 }, { queueType: 'quorum' }, { queueType: 'quorum' }, {}, {}, {}, {}),
  };
}

/** Requests of one kind. Their handler may become slower or faster halfway. */
function drawBurst({ chance, integer, pick }, { worker, workers, bridges }, start) {
  const queue = pick(...Object.keys(worker.queues));
  const { concurrency, size, retry, maxPriority, pack } = worker.queues[queue];
  const bridge = integer(0, bridges.length - 1);
  const streamIfPossible = size ? 'call' : 'stream';
  const longIfPossible = bridges[bridge].narrow ? 'send' : 'long';
  const kind = pick('call', 'call', 'call', 'send', 'send', 'foreign', streamIfPossible, longIfPossible);
  const usual = pick(0, 5, 50, 300, 300, 2000, 6000, 20_000);
  const later = chance(0.2) ? Math.min(usual * pick(0.1, 5), 40_000) : usual;
  const fitting = Math.ceil((MAX_BACKLOG * concurrency * workers) / Math.max(usual, later, 1));
  const count = Math.min(kind === 'foreign' ? pick(1, 3) : pick(1, 4, 10, 20, 40), fitting);
  const gap = pick(0, 0, 0, 10, 300);
  const spread = chance(0.5);
  const shared = {
    kind,
    bridge,
    queue,
    timeout: pick(5000, 30_000, 70_000, 70_000, 200_000),
    ...(kind === 'foreign' && { copies: pick(1, 2, 5), gap: pick(0, 300, 2000) }),
    ...(chance(0.25) && { watches: true }),
    ...(kind === 'call' && chance(0.2) && { idempotent: true }),
    ...((kind === 'call' || kind === 'foreign') && chance(0.2) && { persistent: true }),
  };
  const burst = times(count, (index) => ({
    at: start + index * gap,
    ...shared,
    ms: Math.round(((index < count / 2 ? usual : later) * (spread ? integer(50, 150) : 100)) / 100),
    ...(maxPriority && chance(0.5) && { priority: integer(0, maxPriority) }),
    ...(retry && kind !== 'stream' && chance(0.1) && { failsOnce: true }),
  }));
  // A bridge sends packs only after a reply has offered them.
  return pack ? [{ at: start - 300, kind: 'call', bridge, queue, timeout: 70_000, ms: 0 }, ...burst] : burst;
}

/** Calls at random moments, near what the workers can do. Their handler changes speed, and some are cache hits. */
function drawLoad({ chance, integer, next, pick }, { worker, workers, bridges }, start) {
  const queue = pick(...Object.keys(worker.queues));
  const timeout = pick(2000, 5000, 10_000);
  const [first, last] = times(2, () => timeout * pick(0.01, 0.1, 0.4, 0.8));
  const hits = pick(0, 0, 0.02, 0.3);
  const slots = worker.queues[queue].concurrency * workers;
  const gap = (first + last) / 2 / Math.min(slots, 20) / pick(0.5, 0.9, 1.5, 4);
  const count = pick(30, 100);
  let at = start;
  return times(count, (index) => {
    at += Math.round(-gap * Math.log(1 - next()));
    const ms = chance(hits) ? 1 : Math.round(first + ((last - first) * index) / count);
    return { at, kind: 'call', bridge: integer(0, bridges.length - 1), queue, timeout, ms };
  });
}

/**
 * More calls than the workers can do, or than they can do in time. Impatient and patient calls share one target, with
 * handler times of their own.
 */
function drawOverload({ chance, integer, pick }, { worker, workers, bridges }, start) {
  const queue = pick(...Object.keys(worker.queues));
  const slots = Math.min(worker.queues[queue].concurrency * workers, 10);
  const timeout = pick(300, 1000, 2000);
  const impatient = { timeout, ms: timeout * pick(0.1, 0.3, 0.8, 2), watches: chance(0.3) };
  const patient = { timeout: timeout * pick(4, 30), ms: timeout * pick(0.01, 0.3, 2) };
  const [count, patientShare, hits] = [pick(40, 100), pick(0, 0.1, 0.3), pick(0, 0, 0.1)];
  const gap = Math.max(impatient.ms / slots / pick(1.2, 3, 10), (timeout * 2.5) / count);
  return times(count, (index) => ({
    at: Math.round(start + index * gap),
    kind: 'call',
    bridge: chance(0.8) ? 0 : integer(0, bridges.length - 1),
    queue,
    ...(chance(patientShare) ? patient : impatient),
    ...(chance(hits) && { ms: 1 }),
  }));
}

/** Quick lookups and slow reports on one target, which take under half of its slots and go on through everything else. */
function drawSteady({ pick }, { worker, workers }, end) {
  const queue = pick(...Object.keys(worker.queues));
  const gap = Math.round((end - START) / 50);
  const report = { timeout: 60_000, ms: Math.min(10_000, gap * worker.queues[queue].concurrency * workers) };
  const shared = { kind: 'call', bridge: 0, queue, steady: true };
  return times(50, (index) => ({
    at: START + index * gap,
    ...shared,
    ...(index % 5 ? { timeout: 2000, ms: 5 } : report),
  }));
}

/**
 * The calls that follow once everything else is over, with `at` counted from then. The first can be a breaker's trial.
 * The burst fits its timeout, but its last calls wait for most of it.
 */
function drawAfterwards({ pick }, { worker, workers, bridges }) {
  const queue = pick(...Object.keys(worker.queues));
  const { concurrency, wait = 0 } = worker.queues[queue];
  const rounds = Math.ceil(8 / concurrency / workers);
  const timeout = pick(2000, 5000);
  const shared = { kind: 'call', bridge: pick(0, 0, bridges.length - 1), queue, steady: true, timeout };
  const ms = Math.max(1, Math.round((timeout * 0.7) / rounds - wait));
  return [{ at: 0, ...shared, ms: 1 }, ...times(8, (index) => ({ at: 1000 + index, ...shared, ms }))];
}

/** Some handlers leave a rejection or an error behind, which the app logs and survives. */
function leakErrors({ chance, pick }, { traffic }) {
  const [share, leaks] = [pick(0.1, 1), pick('throw', 'reject')];
  for (const request of traffic) if (chance(share)) request.leaks = leaks;
}

/** Makes one request block or kill its process. It is sent once, so that all its runs are of one message. */
function spoilOne({ pick }, { traffic }, harm) {
  Object.assign(pick(...traffic), harm, { copies: 1, idempotent: undefined, failsOnce: undefined });
}

/** A seed has only a few kinds of fault, since all kinds at once would hide what each does when it is repeated. */
function drawFaults({ chance, integer, pick }, { traffic, workers, bridges, latency, worker: { restartAfter } }) {
  const common = ['signal', 'signal', 'close', 'close', 'deploy', 'stall', 'cut', 'silence', 'restart'];
  const kinds = times(pick(1, 1, 2, 3), () => pick(...common, 'crash', 'kill'));
  const spoiled = traffic.some(({ blocks, poison }) => blocks || poison);
  const aim = pick(...traffic);
  let at = aim.at;
  const faults = times(spoiled && chance(0.5) ? 0 : pick(1, 1, 2, 3, 5, 8), () => {
    const request = chance(0.5) ? aim : pick(...traffic);
    at = chance(0.5) ? at + integer(0, pick(1000, 5000)) : request.at + integer(0, request.ms + 20);
    const kind = pick(...kinds);
    const worker = integer(0, workers - 1);
    const anyone = chance(0.2) ? { bridge: integer(0, bridges.length - 1) } : { worker };
    const grace = pick(0, 0, 1000, 10_000);
    if (kind === 'deploy') {
      const gap = pick(200, 2000, 5000);
      const how = chance(0.5) ? { kind: 'signal' } : { kind: 'close', ms: grace };
      return times(workers, (each) => ({ at: at + each * gap, ...how, worker: each }));
    }
    if (kind === 'close') return { at, kind, worker, ms: grace };
    if (kind === 'restart') return { at, kind, ms: pick(100, 2000, 10_000) };
    if (kind === 'stall' || kind === 'silence') return { at, kind, ...anyone, ms: pick(1000, 7000, 17_000, 30_000) };
    return { at, kind, ...(kind === 'cut' ? anyone : { worker }) };
  }).flat();
  if (chance(0.08)) faults.push({ at: pick(0, START, aim.at + 10), kind: 'unanswered' });
  // The bridge's node crashes, and its reply queue hangs from then on.
  if (chance(0.08)) faults.push({ at: aim.at + integer(0, 1000), kind: 'strand', bridge: aim.bridge });
  // A request or its publisher confirm is on its way when the link is cut.
  if (chance(0.15)) faults.push({ at: aim.at + latency * pick(0.3, 1.5), kind: 'cut', bridge: aim.bridge });
  // More deploys than a quorum queue's delivery limit allows, each as soon as the workers are back.
  if (aim.ms >= 2000 && chance(0.15)) {
    const how = chance(0.5) ? { kind: 'signal' } : { kind: 'close', ms: 0 };
    const gap = restartAfter + 1000;
    faults.push(
      ...times(25 * workers, (n) => ({
        at: aim.at + 500 + Math.round((n * gap) / workers),
        ...how,
        worker: n % workers,
      })),
    );
  }
  return faults.sort((a, b) => a.at - b.at);
}
