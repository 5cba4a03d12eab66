import { amqpUrl, bridgeOn, launchNode, rawChannel, runsOf, unique } from './fixtures.js';

/** With a heartbeat of 1 s, the broker drops a connection within 3 s, or somewhat later on a busy machine. */
export const BLOCK = 5000;

export const peer = (name, url, queue, options) =>
  launchNode([`test/support/peers/${name}.js`, url, queue, JSON.stringify({ heartbeat: 1, ...options })]);

export async function fleet(size, options, url = amqpUrl) {
  const queue = unique('open');
  if (url !== amqpUrl) await (await rawChannel()).assertQueue(queue);
  const workers = Array.from({ length: size }, () => peer('blocking-worker', url, queue, options));
  await Promise.all(workers.map((worker) => worker.printed(/started/)));
  const bridge = bridgeOn(amqpUrl, { timeout: 25_000 });
  let sentinel = 1000;
  /** Resolves once each worker has run a request that was queued behind everything so far. */
  const caughtUp = async () => {
    const first = sentinel;
    const isBack = (worker) => [...runsOf(worker).keys()].some((n) => n >= first);
    while (!workers.every(isBack)) await bridge.call(queue, { n: sentinel++, after: 20 });
  };
  return { queue, workers, bridge, caughtUp, runs: (n) => runsOf(...workers).get(n) };
}
