// A bridge that calls as soon as it wakes: node waking-bridge.js <url> <queue> [options as JSON]
// With `block`, it blocks its event loop for that long. Without, it stops itself, and wakes on SIGCONT.
import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { createBridge } from 'stashbridge';

const [url, queue, json = '{}'] = process.argv.slice(2);
const { block, ...options } = JSON.parse(json);

const bridge = createBridge({ url, ...options });
await bridge.call(queue, { n: 0 });
await sleep(10);
writeSync(1, 'freezing\n');
if (block) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, block);
else process.kill(process.pid, 'SIGSTOP');
const wokeAt = performance.now();
const outcome = await bridge.call(queue, { n: 1 }).catch(({ code }) => code);
const ms = Math.round(performance.now() - wokeAt);
writeSync(1, `outcome ${outcome} after ${ms} ms, reconnects ${bridge.stats().reconnects}\n`);
await bridge.close();
