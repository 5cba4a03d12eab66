// A worker whose handler blocks the event loop: node blocking-worker.js <url> <queue> [options as JSON]
import { writeSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { createWorker } from 'stashbridge';

const [url, queue, json = '{}'] = process.argv.slice(2);
const { heartbeat, ...options } = JSON.parse(json);

let hasBlocked = false;
let endWaiting;

const worker = createWorker({ url, heartbeat });
worker.handle(
  queue,
  async ({ n, before, block, after, blockOnce, endsWithNext }, { redelivered }) => {
    writeSync(1, `ran ${n}\n`);
    if (endWaiting) {
      // The waiting request ends, and this one goes on before anything that was put off until the end of this turn.
      endWaiting();
      endWaiting = undefined;
      await nextTurn();
    }
    if (endsWithNext && !redelivered) {
      await new Promise((resolve) => {
        endWaiting = resolve;
      });
    }
    if (before) await sleep(before);
    if (block && !(blockOnce && hasBlocked)) {
      hasBlocked = true;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, block);
    }
    if (after) await sleep(after);
    writeSync(1, `ended ${n}\n`);
    return n;
  },
  options,
);
process.once('SIGTERM', () => worker.close());
await worker.start();
writeSync(1, 'started\n');
