import { expect, test } from 'vitest';
import { loadCode } from './world/bundle.js';
import { World } from './world/world.js';

const code = await loadCode();

// So far from the broker, every request looks as if it had waited.
test('a distant worker runs requests again after its handler has hung', async () => {
  const world = new World(code, { seed: 2, latency: 60 });
  world.addWorker({ queues: { work: { concurrency: 100 } } });
  const bridge = world.addBridge({ timeout: 2000, breaker: false });
  for (let time = 5000; time < 60_000; time += 500) world.at(time, () => bridge.call({ ms: 10 }));
  for (let n = 0; n < 4; n++) world.at(20_100, () => bridge.call({ ms: 10_000 }));
  await world.run();
  const late = [...world.requests.values()].filter(({ startedAt }) => startedAt > 33_000);
  expect(new Set(late.map(({ outcome }) => outcome))).toEqual(new Set(['ok']));
});
