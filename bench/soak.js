// npm run soak [-- [calls] [--pack]]: many calls through a private broker, with a fault every few seconds.
// Fails if the invariant breaks or the heap grows. With --pack, the handler has `pack: true`, and most calls must be packed.
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { createBridge, createWorker, ReplyError } from 'stashbridge';
import { packWatcher } from '../test/support/pack-watcher.js';
import { startProxy } from '../test/support/proxy.js';
import { startRabbit } from '../test/support/rabbitmq.js';

const { values: flags, positionals } = parseArgs({ options: { pack: { type: 'boolean' } }, allowPositionals: true });
const pack = flags.pack ?? false;
const CALLS = Number(positionals[0] ?? 1_000_000);
const TIMEOUT = 2000;
const LATE_AFTER = 500;
const SAMPLES = 10;

const broker = await startRabbit();
if (!broker) throw new Error('The soak needs rabbitmq-server or Docker');
const sent = packWatcher();
const bridgeLink = await startProxy(broker.url, { rewrite: sent.rewrite });
const workerLink = await startProxy(broker.url);
const ran = new Uint8Array(CALLS);
const neverSent = new Uint8Array(CALLS);

async function startWorker() {
  const worker = createWorker({ url: workerLink.url, heartbeat: 1, logger: false });
  const handler = async ({ n }, ctx) => {
    ran[n] = 1;
    if (n % 1000 === 1) throw new ReplyError('No such thing', { status: 404 });
    if (n % 5000 === 2) await sleep(60_000, null, { signal: ctx.signal });
    return { n };
  };
  await worker.handle('soak', handler, { concurrency: 256, pack }).start();
  return worker;
}

let worker = await startWorker();
const bridge = createBridge({ url: bridgeLink.url, heartbeat: 1, timeout: TIMEOUT, logger: false });
const outcomes = {};
bridge.on('call', ({ outcome }) => {
  outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
});

const faults = {
  "cut the bridge's link": () => bridgeLink.cut(),
  "cut the worker's link": () => workerLink.cut(),
  'replace the worker': async () => {
    const old = worker;
    worker = await startWorker();
    await old.close({ grace: 200 });
  },
  "stall the bridge's link": () => bridgeLink.stall(),
  ...(broker.kill && { 'kill the broker': () => broker.kill().then(broker.start) }),
};

let next = 0;
const broken = { wrongReply: 0, late: 0 };
const heap = [];

async function caller() {
  while (next < CALLS) {
    const n = next++;
    if ((n + 1) % Math.floor(CALLS / SAMPLES) === 0) {
      globalThis.gc();
      heap.push(process.memoryUsage().heapUsed / 2 ** 20);
      console.log(`${n + 1} calls, heap ${heap.at(-1).toFixed(1)} MiB`);
    }
    const signal = n % 10_000 === 2 ? AbortSignal.timeout(20) : undefined;
    const startedAt = performance.now();
    const { reply, error } = await bridge.call('soak', { n }, { idempotent: n % 2 === 0, signal }).then(
      (body) => ({ reply: body }),
      (failure) => ({ error: failure }),
    );
    if (performance.now() - startedAt > TIMEOUT + LATE_AFTER) broken.late++;
    if (!error && reply.n !== n) broken.wrongReply++;
    if (error?.delivered === 'no') {
      neverSent[n] = 1;
      await sleep(100);
    }
  }
}

async function saboteur() {
  const names = Object.keys(faults);
  // A short or fast run would be over before it had met every fault, so progress brings one on as well.
  const callsPerFault = CALLS / (names.length + 1);
  for (let round = 0; ; round++) {
    const [dueAt, dueAfter] = [performance.now() + 4000, next + callsPerFault];
    while (performance.now() < dueAt && next < Math.min(dueAfter, CALLS)) await sleep(10);
    if (next >= CALLS) return;
    console.log(`  fault: ${names[round % names.length]}`);
    await faults[names[round % names.length]]();
  }
}

await Promise.all([saboteur(), ...Array.from({ length: 128 }, caller)]);
broken.ranThoughNotDelivered = ran.filter((didRun, n) => didRun && neverSent[n]).length;
broken.unended = CALLS - Object.values(outcomes).reduce((sum, count) => sum + count);
if (pack) broken.tooFewPacked = sent.items < CALLS / 2;
const mean = (values) => values.reduce((sum, value) => sum + value) / values.length;
const growth = mean(heap.slice(-3)) - mean(heap.slice(1, 4));
console.log({
  outcomes,
  broken,
  packs: sent.packs,
  packedCalls: sent.items,
  stats: bridge.stats(),
  heapGrowthMiB: Number(growth.toFixed(2)),
});

await Promise.all([bridge.close(), worker.close()]);
bridgeLink.close();
workerLink.close();
await broker.stop();
if (growth > 3 || Object.values(broken).some(Boolean)) process.exitCode = 1;
