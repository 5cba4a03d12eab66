import { expect } from 'vitest';
import { amqpUrl, bridgeOn, proxyTo, unique, workerOn } from './fixtures.js';
import { packWatcher } from './pack-watcher.js';

export const numbers = (length) => Array.from({ length }, (_, n) => n);

/** A bridge behind a proxy. `sent` counts the packs that it publishes, and the calls in them. */
export async function watchedBridge(url, options) {
  const sent = packWatcher();
  const proxy = await proxyTo(url, { rewrite: sent.rewrite });
  const bridge = bridgeOn(proxy.url, options);
  await bridge.ready();
  return {
    bridge,
    proxy,
    sent,
    /** Resolves once this many more packs have been sent. */
    async packs(amount = 10) {
      const wanted = sent.packs + amount;
      await expect.poll(() => sent.packs, { timeout: 45_000 }).toBeGreaterThanOrEqual(wanted);
    },
    /** Calls with `{ n: -1 }` until eight calls that are made together share one pack. */
    async warmUp(queue) {
      const burst = async () => {
        const { packs, items } = sent;
        await Promise.all(numbers(8).map(() => bridge.call(queue, { n: -1, ms: 0 })));
        return { packs: sent.packs - packs, items: sent.items - items };
      };
      await expect.poll(burst, { interval: 1 }).toEqual({ packs: 1, items: 8 });
    },
  };
}

/** A worker that offers packs on a new queue, and a watched bridge. */
export async function packingPair(handler, { workerUrl = amqpUrl, handle, bridge } = {}) {
  const queue = unique();
  const worker = workerOn(workerUrl).handle(queue, handler, { pack: true, ...handle });
  const [watched] = await Promise.all([watchedBridge(amqpUrl, bridge), worker.start()]);
  return { queue, worker, ...watched };
}
