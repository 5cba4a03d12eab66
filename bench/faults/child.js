// A caller or a worker of one stack: node child.js <serve | connect> <stack> <url> <queue>
import { setTimeout as sleep } from 'node:timers/promises';
import { STACKS, TIMEOUT } from './stacks.js';

const RATE = 200;
const [role, name, url, queue] = process.argv.slice(2);
// A client that throws outside a call is judged by its calls, and not ended for that.
process.on('unhandledRejection', () => {}).on('uncaughtException', () => {});
const call = await STACKS[name][role](url, queue);
let running = false;
// A client may set up its channel on the first call.
if (role === 'connect') await call({ n: -1 });

/** A client whose timeout starts only once it has published can answer later than its caller allowed. */
async function succeedsInTime(n) {
  const start = performance.now();
  return (await call({ n })).n === n && performance.now() - start <= TIMEOUT;
}

/** Calls at a steady rate until it is told to stop. A call that is still open after its timeout counts as failed. */
async function load() {
  const calls = [];
  let succeeded = 0;
  const start = performance.now();
  for (running = true; running && calls.length < 100_000; await sleep(5)) {
    while (calls.length < ((performance.now() - start) * RATE) / 1000) {
      calls.push(
        succeedsInTime(calls.length).then(
          (ok) => ok && succeeded++,
          () => {},
        ),
      );
    }
  }
  await Promise.race([Promise.all(calls), sleep(TIMEOUT + 500)]);
  process.send({ calls: calls.length, failed: calls.length - succeeded });
}

process.on('message', (order) => {
  if (order === 'start') void load();
  else running = false;
});
process.send('ready');
