// A worker in a process of its own: node worker-process.js <url> <queue> [options as JSON]
import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { createWorker } from 'stashbridge';

const [url, queue, json = '{}'] = process.argv.slice(2);
const { skew = 0, ...options } = JSON.parse(json);
const realNow = Date.now;
Date.now = () => realNow() + skew;

const worker = createWorker({ url });
worker.on('request', ({ outcome }) => outcome !== 'ok' && writeSync(1, `outcome ${outcome}\n`));
worker.handle(
  queue,
  async ({ n, ms = 20, block = 0 }, ctx) => {
    writeSync(1, `ran ${n}${ctx.redelivered ? ' again' : ''}\n`);
    const remaining = ctx.remaining();
    if (block) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, block);
    await sleep(ms);
    return { n, remaining };
  },
  options,
);
process.once('SIGTERM', () => worker.close());
await worker.start();
writeSync(1, 'started\n');
