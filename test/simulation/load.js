import { loadCode } from './world/bundle.js';
import { randomFor } from './world/random.js';
import { World } from './world/world.js';

const code = await loadCode();
const START = 1000;

export const exponential = (mean, random) => -mean * Math.log(1 - random());

/**
 * Offers a load to workers, and resolves to the calls. Times are in seconds from the start of the load, except for a
 * handler's. `offered(t)` is calls a second, at random moments, and `work(t, random)` the milliseconds of one call.
 * `script` can add events of its own.
 */
export async function offerLoad({ seconds, timeout, offered, work, concurrency, bridges = 1, foreign, ...rest }) {
  const { script, seed = 1, handler, priority, exchange } = rest;
  const world = new World(code, { seed });
  const random = randomFor(`load ${seed}`).next;
  const addWorker = (slots = concurrency) =>
    foreign
      ? world.addForeignWorker({ concurrency: slots })
      : world.addWorker({
          queues: {
            work: { concurrency: slots, ...handler, ...(exchange && { bindings: [{ exchange, routingKey: 'work' }] }) },
          },
        });
  const worker = addWorker();
  const callers = Array.from({ length: bridges }, () => world.addBridge({ timeout }));
  const at = (time, action) => world.at(START + time * 1000, action);
  for (let time = 0; time < seconds; time += exponential(1 / offered(time), random)) {
    const [bridge, ms] = [callers[Math.floor(random() * bridges)], work(time, random)];
    at(time, () => bridge.call({ ms, exchange, priority: priority?.(random) }));
  }
  script?.({ at, addWorker, worker, bridge: callers[0] });
  await world.run();
  if (world.errors.length > 0) throw world.errors[0];
  return [...world.requests.values()].map(({ outcome, startedAt }) => ({ outcome, at: (startedAt - START) / 1000 }));
}

/** How many calls had each outcome. */
export function tally(calls) {
  const counts = {};
  for (const { outcome } of calls) counts[outcome] = (counts[outcome] ?? 0) + 1;
  return counts;
}
