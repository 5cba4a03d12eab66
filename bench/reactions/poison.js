// One request kills its supervised worker, in the middle of 99 others. Ten more calls a second keep coming.
import { setTimeout as sleep } from 'node:timers/promises';
import amqplib from 'amqplib';
import { createBridge } from 'stashbridge';
import { startFleet } from '../../test/support/fleet.js';

const outcomeOf = (call) =>
  call.then(
    () => 'ok',
    (error) => error.remote?.code ?? error.code,
  );

async function poison(url, { ms, crashAfter = 0, poisons = 1, timeout = 5000, user, ...options }) {
  const queue = `open.poison.${crypto.randomUUID()}`;
  if (user) {
    const connection = await amqplib.connect(url);
    await (await connection.createChannel()).assertQueue(queue);
    await connection.close();
  }
  const launchedAt = performance.now();
  const fleet = await startFleet(user ? url.replace('//', `//${user}:${user}@`) : url, [queue], options);
  const startUp = Math.round(performance.now() - launchedAt);
  const bridge = createBridge({ url, timeout });
  await bridge.ready();
  const start = performance.now();
  const [killers, others] = [[], []];
  for (let n = 0; n < 100; n++) {
    const kills = n % 20 === 10 && n > 40 && killers.length < poisons;
    const body = kills ? { n, ms: crashAfter, crash: 'kill' } : { n, ms };
    (kills ? killers : others).push(outcomeOf(bridge.call(queue, body)));
  }
  let ended;
  void Promise.all(killers).then(() => {
    ended = performance.now();
  });
  for (; !ended; await sleep(100)) others.push(outcomeOf(bridge.call(queue, { n: 'later', ms: 5 })));
  const counts = {};
  for (const outcome of await Promise.all(others)) counts[outcome] = (counts[outcome] ?? 0) + 1;
  const seconds = (time) => ((time - start) / 1000).toFixed(1);
  const result = `${fleet.deaths} processes died; ${await Promise.all(killers)} after ${seconds(ended)} s; the others ${JSON.stringify(counts)} after ${seconds(performance.now())} s`;
  await Promise.all([fleet.stop(), bridge.close()]);
  return `${result}; a process starts in ${startUp} ms`;
}

export default async function measure(url, report) {
  const cases = {
    'others take 50 ms': { ms: 50 },
    'others take 2 s': { ms: 2000 },
    'others take 2 s, four workers': { ms: 2000, size: 4 },
    'others take 50 ms, quorum queue': { ms: 50, queueType: 'quorum' },
    'crash after 300 ms, others take 50 ms': { ms: 50, crashAfter: 300 },
    'crash after 300 ms, others take 2 s, 30 s timeout': { ms: 2000, crashAfter: 300, timeout: 30_000 },
    'two such requests, others take 500 ms, 30 s timeout': { ms: 500, poisons: 2, timeout: 30_000 },
    'an account that may declare nothing, others take 500 ms': { ms: 500, user: 'limited' },
  };
  for (const [name, settings] of Object.entries(cases)) report(`${name}: ${await poison(url, settings)}`);
}
