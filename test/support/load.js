import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished } from 'vitest';

/** How long after its deadline a call counts as hung. Wide, so that a busy machine cannot reach it. */
const HUNG_AFTER = 2000;

/** A handler that notes which requests it ran, and how often. */
export function countingHandler(runs, ms = 3) {
  return async ({ n }) => {
    runs.set(n, (runs.get(n) ?? 0) + 1);
    await sleep(ms);
    return { n };
  };
}

/** Steady calls from several loops. `optionsFor` gets each call's number. */
export function startLoad(bridge, queue, optionsFor, { loops = 16, padding, ms, first = 0 } = {}) {
  const records = [];
  const endings = new Map();
  let count = 0;
  let stopped = false;
  bridge.on(
    'call',
    ({ target, correlationId }) =>
      target === queue && endings.set(correlationId, (endings.get(correlationId) ?? 0) + 1),
  );

  async function loop() {
    while (!stopped && count < 200_000) {
      const n = first + count++;
      const options = optionsFor(n);
      const startedAt = performance.now();
      const outcome = await bridge.call(queue, { n, padding, ms }, options).then(
        (reply) => ({ reply }),
        (error) => ({ error }),
      );
      records.push({ n, options, startedAt, endedAt: performance.now(), ...outcome });
      await sleep(5);
    }
  }
  const running = Array.from({ length: loops }, loop);

  const stop = () => {
    stopped = true;
    return Promise.all(running);
  };
  onTestFinished(() => void stop());

  return {
    records,
    stop,
    /** Resolves once this many calls that start from now on have succeeded. */
    async succeeds(amount = 100) {
      const [now, from] = [performance.now(), records.length];
      const successes = () => records.slice(from).filter(({ reply, startedAt }) => reply && startedAt >= now).length;
      await expect.poll(successes, { timeout: 45_000 }).toBeGreaterThanOrEqual(amount);
    },
    /** Resolves once every call has been sent, and none has ended for 200 ms. */
    async stalls() {
      let ended;
      do {
        ended = records.length;
        await sleep(200);
      } while (records.length > ended || bridge.stats().unsentBytes > 0);
    },
    /** Stops, checks the invariant against what the handlers ran, and returns the calls that failed. */
    async finish(runs) {
      await stop();
      expect([endings.size, new Set(endings.values())]).toEqual([count, new Set([1])]);
      expect(records.filter(({ n, reply }) => reply && reply.n !== n)).toEqual([]);
      expect(records.filter((call) => call.endedAt - call.startedAt > call.options.timeout + HUNG_AFTER)).toEqual([]);
      expect(records.filter(({ n, error }) => error?.delivered === 'no' && runs.has(n))).toEqual([]);
      expect(bridge.stats()).toMatchObject({ pending: 0, unsentBytes: 0 });
      return records.filter(({ error }) => error);
    },
  };
}

/** Whether a record of the load is that of an idempotent call. */
export const idempotent = ({ options }) => options.idempotent;
