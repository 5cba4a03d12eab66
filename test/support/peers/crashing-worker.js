// A worker that some requests kill: node crashing-worker.js <url> <queues as JSON> <handler options as JSON>
// With `closeOnSigterm: false` among the options, the program listens for no signal.
// With `batchSize`, it takes its requests in batches.
import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { createWorker } from 'stashbridge';

const [url, queues, options] = process.argv.slice(2);
const worker = createWorker({ url });
const released = new Promise((resolve) => process.once('message', resolve));
process.channel?.unref();
const throwUncaught = () =>
  process.nextTick(() => {
    throw new Error('poison from amqp://user:secret@db');
  });
const crashes = {
  exit: () => process.exit(1),
  exitZero: () => process.exit(0),
  reject: () => void Promise.reject(new Error('poison')),
  kill: () => process.kill(process.pid, 'SIGKILL'),
  // The program takes this signal for a reload.
  async killAfterSighup() {
    await new Promise((resolve) => process.on('SIGHUP', resolve).kill(process.pid, 'SIGHUP'));
    await sleep(20);
    crashes.kill();
  },
  throw: throwUncaught,
  // The program catches the error, and shuts down in good order.
  close() {
    process.once('uncaughtException', () => worker.close({ grace: 0 }).then(() => process.exit(1)));
    throwUncaught();
  },
  // The program catches the error, and starts the shutdown that it has for a deploy.
  signalSelf() {
    process.once('uncaughtException', () => sleep(10).then(() => process.kill(process.pid, 'SIGTERM')));
    throwUncaught();
  },
  emitSignal() {
    process.once('uncaughtException', () => process.emit('SIGTERM', 'SIGTERM'));
    throwUncaught();
  },
};

async function handler({ n, ms = 0, held, crash }, { redelivered }) {
  writeSync(1, `ran ${n}\n`);
  if (ms > 0) await sleep(ms);
  if (held) await released;
  if (crash) {
    crashes[crash]();
    await new Promise(() => {});
  }
  writeSync(1, `ended ${n}\n`);
  return { n, redelivered };
}

const { closeOnSigterm = true, batchSize, ...settings } = JSON.parse(options);
const handleAll = (bodies, contexts) => Promise.all(bodies.map((body, index) => handler(body, contexts[index])));
for (const queue of JSON.parse(queues)) {
  if (batchSize) worker.handleBatch(queue, handleAll, { ...settings, size: batchSize });
  else worker.handle(queue, handler, settings);
}
if (closeOnSigterm) process.once('SIGTERM', () => worker.close({ grace: 0 }).then(() => process.exit(0)));
await worker.start();
writeSync(1, 'started\n');
