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
      queues: { work: drawHandler(random), ...(chance(0.2) && { other: drawHandler(random) }) },
    },
    bridges: times(pick(1, 1, 2), () => ({ narrow: narrow && chance(0.5) })),
  };
  const span = pick(0, 2000, 10_000, 30_000);
  plan.traffic = times(integer(1, 4), () => drawBurst(random, plan, START + integer(0, span))).flat();
  if (chance(0.2)) plan.traffic.push(...drawLoad(random, plan, START + integer(0, span)));
  if (chance(0.2)) spoilOne(random, plan, { blocks: pick(3000, 8000, 17_000, 40_000) });
  if (chance(0.2)) spoilOne(random, plan, { poison: pick(...Object.keys(POISONS)) });
  plan.faults = drawFaults(random, plan);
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
    ...(chance(0.15) && { maxPriority: 5 }),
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

/** Makes one request block or kill its process. It is sent once, so that all its runs are of one message. */
function spoilOne({ pick }, { traffic }, harm) {
  Object.assign(pick(...traffic), harm, { copies: 1, idempotent: undefined, failsOnce: undefined });
}

/** A seed has only a few kinds of fault, since all kinds at once would hide what each does when it is repeated. */
function drawFaults({ chance, integer, pick }, { traffic, workers, bridges }) {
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
  return faults.sort((a, b) => a.at - b.at);
}
