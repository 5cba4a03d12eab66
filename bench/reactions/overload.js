// Workers that can do 100 calls/s are offered 1,000/s for 20 s, and then 50/s for 4 s. The timeout is 2 s.
import { setTimeout as sleep } from 'node:timers/promises';
import amqplib from 'amqplib';
import { createBridge, createWorker } from 'stashbridge';

const [SLOTS, WORK_MS, SECONDS] = [10, 100, 20];

async function ourWorker(url, queue) {
  const worker = createWorker({ url }).handle(queue, () => sleep(WORK_MS), { concurrency: SLOTS });
  await worker.start();
  return worker;
}

/** It knows nothing of deadlines or cancellations, like a worker in another language. */
async function plainWorker(url, queue) {
  const connection = await amqplib.connect(url, { noDelay: true });
  const channel = await connection.createChannel();
  await channel.assertQueue(queue);
  await channel.prefetch(SLOTS);
  await channel.consume(queue, async (request) => {
    await sleep(WORK_MS);
    const { replyTo, correlationId } = request.properties;
    channel.sendToQueue(replyTo, Buffer.from('1'), { correlationId });
    channel.ack(request);
  });
  return { close: () => sleep(2 * WORK_MS).then(() => connection.close()) };
}

async function overload(url, startWorker, count, options) {
  const queue = `overload.${crypto.randomUUID()}`;
  const worker = await startWorker(url, queue);
  const bridges = Array.from({ length: count }, () => createBridge({ url, timeout: 2000, ...options }));
  await Promise.all(bridges.map((bridge) => bridge.ready()));
  const outcomes = {};
  let [opened, refusedUntil, sent] = [0, 0, 0];
  for (const bridge of bridges) bridge.on('breaker', ({ state }) => state === 'open' && opened++);
  const start = performance.now();
  const elapsed = () => (performance.now() - start) / 1000;
  for (let now = 0; now < SECONDS + 4; await sleep(1), now = elapsed()) {
    const counted = now < SECONDS;
    for (; sent < Math.min(now, SECONDS) * 1000 + Math.max(now - SECONDS, 0) * 50; sent++) {
      void bridges[sent % count]
        .call(queue)
        .then(
          () => 'ok',
          ({ code }) => code,
        )
        .then((outcome) => {
          if (counted) outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
          if (outcome === 'OVERLOADED' || outcome === 'CIRCUIT_OPEN') refusedUntil = elapsed();
        });
    }
  }
  await Promise.all(bridges.map((bridge) => bridge.close()));
  await worker.close();
  const share = Math.round((100 * outcomes.ok) / ((SLOTS * 1000 * SECONDS) / WORK_MS));
  const after = Math.max(0, refusedUntil - SECONDS).toFixed(1);
  return `${JSON.stringify(outcomes)}; ${share}% of 20 s of capacity; breaker opened ${opened} times; last refusal ${after} s after the end`;
}

export default async function measure(url, report) {
  report(`one bridge: ${await overload(url, ourWorker, 1)}`);
  report(`four bridges: ${await overload(url, ourWorker, 4)}`);
  report(`four bridges, a plain amqplib worker: ${await overload(url, plainWorker, 4)}`);
  report(`one bridge, loadShedding: false: ${await overload(url, ourWorker, 1, { loadShedding: false })}`);
}
