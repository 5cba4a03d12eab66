import { Capacity } from '../../src/bridge/policies/load-shedding/capacity.js';

/**
 * Runs bridges, one queue and its workers in simulated time, a millisecond at a step.
 * `offered(t)` is calls a second, `slots(t)` the workers' concurrency, and `work(t, random)` a handler's milliseconds.
 */
export function simulate({ seconds, timeout, offered, slots, work, bridges = 1, seed = 1 }) {
  const random = () => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed / 2_147_483_647;
  };
  const capacities = Array.from({ length: bridges }, () => new Capacity());
  const result = { ok: 0, refused: 0, timedOut: 0, lastRefusal: 0 };
  const calls = [];
  let running = [];
  let [next, oldest, due] = [0, 0, 0];
  const end = (call) => {
    call.ended = true;
    capacities[call.bridge].waiting--;
  };
  for (let now = 0; now <= seconds * 1000 + timeout; now++) {
    running = running.filter((call) => {
      if (call.doneAt > now) return true;
      if (call.ended) return false;
      end(call);
      capacities[call.bridge].replied(now - call.at, timeout, now);
      result.ok++;
      return false;
    });
    for (; oldest < calls.length && calls[oldest].at + timeout <= now; oldest++) {
      if (calls[oldest].ended) continue;
      end(calls[oldest]);
      capacities[calls[oldest].bridge].timedOut(timeout, now);
      result.timedOut++;
    }
    for (due += now < seconds * 1000 ? offered(now / 1000) / 1000 : 0; due >= 1; due--) {
      const bridge = Math.floor(random() * bridges);
      if (capacities[bridge].check(timeout, now) > 0) {
        result.refused++;
        result.lastRefusal = now / 1000;
      } else {
        capacities[bridge].waiting++;
        calls.push({ bridge, at: now });
      }
    }
    for (; next < calls.length && running.length < slots(now / 1000); next++) {
      if (!calls[next].ended) running.push(Object.assign(calls[next], { doneAt: now + work(now / 1000, random) }));
    }
  }
  return result;
}
