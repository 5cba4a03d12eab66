// Each measure starts its own processes, and resolves to `{ [title]: { [contender]: [one result per round] } }`.
import { once } from 'node:events';
import { cpus } from 'node:os';
import { launch } from '../test/support/processes.js';
import { gatewaySetups, startGateway, startServices, wrk } from './gateway.js';

const PREFETCH = 256;
const MAX_WARM_UP_SECONDS = 30;
const programs = [];

export const STACKS = {
  stashbridge: { file: 'stashbridge' },
  'stashbridge, pack': { file: 'stashbridge', pack: true },
  '@cloudamqp/amqp-client': { file: 'cloudamqp' },
  '@nestjs/microservices': { file: 'nest' },
  'rabbitmq-client': { file: 'rabbitmq-client' },
  'rabbitmq-client, no acks': { file: 'rabbitmq-client', noAck: true },
  '@golevelup/nestjs-rabbitmq': { file: 'golevelup' },
  'stashback + amqplib': { file: 'hand-written' },
  floor: { file: 'floor' },
};

export const stopPrograms = () => Promise.all(programs.splice(0).map((program) => program.stop()));

/** Starts a process, and returns the function that has it do a job of child.js. */
function child(...nodeFlags) {
  const program = launch(process.execPath, [...nodeFlags, 'bench/child.js'], { ipc: true });
  programs.push(program);
  return async (job, setup) => {
    program.child.send({ job, setup });
    const answer = await Promise.race([once(program.child, 'message'), program.exited]);
    if (!program.alive) throw new Error(`The job "${job}" failed:\n${program.stderr}`);
    return answer[0].result;
  };
}

/** Starts a worker on a new queue. */
async function served(url, name, worker = child(), more = {}) {
  const setup = { ...STACKS[name], ...more, url, queue: `bench.${crypto.randomUUID()}`, prefetch: PREFETCH };
  await worker('serve', setup);
  return setup;
}

/** One contender at a time, and each round starts with the next one, so that a slow minute falls on all alike. */
async function interleave(contenders, rounds, measure) {
  const entries = Object.entries(contenders);
  const results = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const turn of entries.keys()) {
      const [name, contender] = entries[(turn + round) % entries.length];
      results[name].push(await measure(contender));
    }
  }
  return results;
}

/** Loads a stack a second at a time, until three in a row have not beaten its best rate by 3%. */
async function warmUp(oneSecond) {
  for (let [second, best, bestAt] = [0, 0, 0]; second < MAX_WARM_UP_SECONDS && second - bestAt <= 3; second++) {
    const { rate } = await oneSecond();
    if (rate > best * 1.03) [best, bestAt] = [rate, second];
  }
}

/** Microseconds of CPU so far. What neither of the two used is the broker's, on an otherwise idle machine. */
async function cpuOf({ caller, worker }) {
  const machine = cpus().reduce((sum, { times }) => sum + (times.user + times.sys + times.irq) * 1000, 0);
  const used = { caller: await caller('cpu'), worker: await worker('cpu') };
  return { ...used, broker: machine - used.caller - used.worker };
}

async function load(pair, inFlight, seconds) {
  // A process that has sat idle through the others' turns has a shrunken heap.
  await pair.caller('load', { inFlight, seconds: 0.3 });
  const before = await cpuOf(pair);
  const result = await pair.caller('load', { inFlight, seconds });
  for (const [name, used] of Object.entries(await cpuOf(pair))) result[name] = (used - before[name]) / result.calls;
  return result;
}

async function calls({ url, stacks, rounds, seconds }) {
  const pairs = {};
  for (const name of stacks) {
    const [caller, worker] = [child(), child()];
    await caller('connect', await served(url, name, worker));
    await warmUp(() => caller('load', { inFlight: 64, seconds: 1 }));
    pairs[name] = { caller, worker };
  }
  async function at(inFlight) {
    // A lone call takes other paths through the code than many at once.
    if (inFlight === 1)
      for (const { caller } of Object.values(pairs)) await warmUp(() => caller('load', { inFlight, seconds: 1 }));
    return interleave(pairs, rounds, (pair) => load(pair, inFlight, seconds));
  }
  return { calls128: await at(128), calls16: await at(16), lone: await at(1) };
}

/** 128 calls in flight, with more settings for the queue or the handler, and with one or more workers. */
async function variation({ url, rounds, seconds }, stacks, more, workers = 1) {
  const pairs = {};
  for (const name of stacks) {
    const [caller, worker] = [child(), child()];
    const setup = await served(url, name, worker, more);
    for (let count = 1; count < workers; count++) await child()('serve', setup);
    await caller('connect', setup);
    await warmUp(() => caller('load', { inFlight: 64, seconds: 1 }));
    pairs[name] = { caller, worker };
  }
  return interleave(pairs, rounds, (pair) => load(pair, 128, seconds));
}

async function quorum(run) {
  const stacks = run.stacks.filter((name) => STACKS[name].file !== 'hand-written');
  return { quorum: await variation(run, stacks, { queueArguments: { 'x-queue-type': 'quorum' } }) };
}

async function work(run) {
  const stacks = run.stacks.filter((name) => STACKS[name].file === 'stashbridge');
  return { work: await variation(run, stacks, { work: 5 }, 2) };
}

async function loadEach(servers, rounds, seconds) {
  for (const server of Object.values(servers)) await warmUp(() => wrk(server, 1));
  return interleave(servers, rounds, (server) => wrk(server, 1).then(() => wrk(server, seconds)));
}

async function http({ url, stacks, rounds, seconds }) {
  const servers = {
    'stashbridge gateway': await startGateway(programs, await served(url, 'stashbridge')),
    'stashbridge gateway, pack': await startGateway(programs, await served(url, 'stashbridge, pack')),
  };
  for (const name of stacks) servers[name] = { base: await child()('listen', await served(url, name)) };
  return { http: await loadEach(servers, rounds, seconds) };
}

/** The gateway as people deploy it. Every server has our worker behind it. */
async function gateway({ url, rounds, seconds }) {
  const services = await startServices(programs);
  const servers = { bare: { base: await child()('listenBare', await served(url, 'stashbridge')) } };
  for (const [name, setup] of Object.entries(gatewaySetups(services))) {
    servers[name] = await startGateway(programs, await served(url, 'stashbridge'), setup);
  }
  return { gateway: await loadEach(servers, rounds, seconds) };
}

/** The first round is the warm-up. */
async function warmed(contenders, rounds, measure) {
  await interleave(contenders, 1, measure);
  return interleave(contenders, rounds, measure);
}

async function stash({ rounds }) {
  const names = ['createStash', 'stashbridge/stashback', 'stashback'];
  const stashes = Object.fromEntries(names.map((name) => [name, { name, ask: child('--expose-gc') }]));
  return { stash: await warmed(stashes, rounds, ({ name, ask }) => ask('stash', { name })) };
}

async function scaling({ url, rounds }) {
  const [setup, ask] = [await served(url, 'stashbridge'), child()];
  const bursts = { '10,000 pending': 10_000, '100,000 pending': 100_000 };
  const bodies = {
    'JSON, 100 kB': { size: 100_000, json: true },
    'JSON, 1 MB': { size: 1_000_000, json: true },
    'bytes, 100 kB': { size: 100_000 },
    'bytes, 1 MB': { size: 1_000_000 },
  };
  return {
    pending: await warmed(bursts, rounds, (pending) => ask('pending', { ...setup, pending })),
    size: await warmed(bodies, rounds, (body) => ask('size', { ...setup, ...body })),
  };
}

export const MEASURES = { calls, quorum, work, http, gateway, stash, scaling };
