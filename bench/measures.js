// Each measure starts its own processes, and resolves to `{ [title]: { [contender]: [one result per round] } }`.
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort, isListening, launch, run, until } from '../test/support/processes.js';
import { echoBody } from './echo.js';

const PREFETCH = 256;
const WARM_UP_SECONDS = 3;
const programs = [];

export const STACKS = {
  stashbridge: { file: 'stashbridge' },
  'stashbridge, pack': { file: 'stashbridge', pack: true },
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
    await caller('load', { inFlight: 64, seconds: WARM_UP_SECONDS });
    pairs[name] = { caller, worker };
  }
  const at = (inFlight) => interleave(pairs, rounds, (pair) => load(pair, inFlight, seconds));
  return { lone: await at(1), calls16: await at(16), calls128: await at(128) };
}

/** 128 calls in flight, with more settings for the queue or the handler, and with one or more workers. */
async function variation({ url, rounds, seconds }, stacks, more, workers = 1) {
  const pairs = {};
  for (const name of stacks) {
    const [caller, worker] = [child(), child()];
    const setup = await served(url, name, worker, more);
    for (let count = 1; count < workers; count++) await child()('serve', setup);
    await caller('connect', setup);
    await caller('load', { inFlight: 64, seconds: WARM_UP_SECONDS });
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

async function wrk(base, seconds) {
  // On a slow machine, a server that is still cold can take longer than wrk's default of 2 s.
  const args = ['-t1', '-c64', '-T10s', `-d${seconds}s`, '-s', 'bench/wrk.lua', `${base}/echo`];
  const env = { BODY: JSON.stringify(echoBody(0)) };
  const { stdout, stderr } = await run('wrk', args, { env, timeout: seconds * 1000 + 20_000 });
  const { failed, ...figures } = JSON.parse(/^\{.*\}$/m.exec(stdout)?.[0] ?? '{}');
  if (failed !== 0) throw new Error(`Not every response was right:\n${stdout}${stderr}`);
  return figures;
}

/** With its defaults, so it writes a log line for every request; the lines go to /dev/null. */
async function startGateway({ url, queue }) {
  const [folder, port] = [mkdtempSync(join(tmpdir(), 'stashbridge-bench-')), await freePort()];
  const file = join(folder, 'gateway.json');
  writeFileSync(
    file,
    JSON.stringify({ url, listen: port, routes: [{ method: 'POST', path: '/echo', target: queue }] }),
  );
  programs.push(launch('sh', ['-c', 'exec "$0" dist/cli/main.js serve -c "$1" >/dev/null', process.execPath, file]));
  await until(() => isListening(port));
  rmSync(folder, { recursive: true });
  return `http://127.0.0.1:${port}`;
}

async function http({ url, stacks, rounds, seconds }) {
  const servers = {
    'stashbridge gateway': await startGateway(await served(url, 'stashbridge')),
    'stashbridge gateway, pack': await startGateway(await served(url, 'stashbridge, pack')),
  };
  for (const name of stacks) servers[name] = await child()('listen', await served(url, name));
  for (const base of Object.values(servers)) await wrk(base, WARM_UP_SECONDS * 2);
  return { http: await interleave(servers, rounds, (base) => wrk(base, 1).then(() => wrk(base, seconds))) };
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

export const MEASURES = { calls, quorum, work, http, stash, scaling };
