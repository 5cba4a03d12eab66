// Handlers that block the event loop, and callers that are frozen. The cases only wait, so they run side by side.
import { setTimeout as sleep } from 'node:timers/promises';
import { createBridge } from 'stashbridge';
import { launch } from '../../test/support/processes.js';

const peer = (name, ...args) => launch(process.execPath, [`test/support/peers/${name}.js`, ...args]);
const count = (programs, pattern) => programs.flatMap(({ stdout }) => stdout.match(pattern) ?? []).length;

async function withWorkers(url, size, measure) {
  const queue = `stalls.${crypto.randomUUID()}`;
  const workers = Array.from({ length: size }, () => peer('blocking-worker', url, queue));
  try {
    await Promise.all(workers.map((worker) => worker.printed(/started/)));
    return await measure(queue, workers);
  } finally {
    await Promise.all(workers.map((worker) => worker.stop()));
  }
}

const blocking = (url, size, bodies) =>
  withWorkers(url, size, async (queue, workers) => {
    // Only the timeout is not the default, which is shorter than some of the blocks.
    const bridge = createBridge({ url, timeout: 90_000 });
    const start = performance.now();
    const answered = () => `${((performance.now() - start) / 1000).toFixed(1)} s`;
    const outcomes = await Promise.all(
      bodies.map((body, n) => bridge.call(queue, { n, ...body }).then(answered, ({ code }) => code)),
    );
    await bridge.close();
    // A further run could start until the workers have been idle for a while.
    for (let idle = 0; idle < 3 && performance.now() - start < 150_000; await sleep(1000))
      idle = count(workers, /^ran /gm) === count(workers, /^ended /gm) ? idle + 1 : 0;
    const runs = bodies.map((_body, n) => count(workers, new RegExp(`^ran ${n}$`, 'gm')));
    const logged = workers.some(({ stderr }) => /stalled.*heartbeat/.test(stderr));
    return `replies after ${outcomes.join(', ')}; runs ${runs.join(', ')}; stall ${logged ? '' : 'not '}logged`;
  });

const frozen = (url, options) =>
  withWorkers(url, 1, async (queue, workers) => {
    const caller = peer('waking-bridge', url, queue, JSON.stringify(options));
    await caller.printed(/freezing/);
    await sleep(25_000);
    caller.child.kill('SIGCONT');
    const [, outcome, rest] = await caller.printed(/outcome (\S+) (.*)/, 40_000);
    await caller.stop();
    return `${outcome === '1' ? 'reply' : outcome} ${rest}; runs ${count(workers, /^ran 1$/gm)}`;
  });

export default async function measure(url, report) {
  const requests = {
    'a block of 12 s': [{ block: 12_000 }],
    'a block of 20 s': [{ block: 20_000 }],
    'a block of 45 s': [{ block: 45_000 }],
    'three blocks of 20 s at once': Array(3).fill({ block: 20_000 }),
    'a block of 20 s among three 1 s waits': [...Array(3).fill({ after: 1000 }), { block: 20_000 }],
  };
  const cases = [
    ...Object.entries(requests).flatMap(([name, bodies]) => [
      [`${name}, one worker`, () => blocking(url, 1, bodies)],
      [`${name}, three workers`, () => blocking(url, 3, bodies)],
    ]),
    ['the first call after SIGSTOP for 25 s', () => frozen(url, {})],
    ['the first call after a block of 25 s', () => frozen(url, { block: 25_000 })],
  ];
  const lines = [];
  for (const [name, run] of cases) {
    lines.push(run().then((result) => `${name}: ${result}`));
    // Processes that all start at once would compete for the cores.
    await sleep(500);
  }
  for (const line of await Promise.all(lines)) report(line);
}
