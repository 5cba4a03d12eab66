import { describe, expect, onTestFinished, test } from 'vitest';
import { bridgeOn, failure, never, next, proxyTo, unique, workerOn } from '../support/fixtures.js';
import { countingHandler, idempotent, startLoad } from '../support/load.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

describe.skipIf(!hasLocalRabbit)('under steady load, on a cluster of three', { timeout: 180_000 }, () => {
  test('a node is killed: calls fail over, also from the node that held their reply queue', async () => {
    const nodes = await startCluster(3);
    onTestFinished(() => Promise.all(nodes.map((node) => node.stop())));
    const urls = nodes.map(({ url }) => url);
    const [queue, silent] = [unique(), unique()];
    const runs = new Map();
    // Connected to the first node, the worker also makes it the leader of the quorum queues.
    const quorum = { queueType: 'quorum' };
    await workerOn(urls).handle(queue, countingHandler(runs), quorum).handle(silent, never, quorum).start();

    // One bridge is connected to the doomed node; one has moved on but left its reply queue there; one never met it.
    const proxy = await proxyTo(urls[0]);
    const bridges = [bridgeOn(urls), bridgeOn([proxy.url, urls[1]]), bridgeOn(urls[2])];
    await Promise.all(bridges.map((bridge) => bridge.ready()));
    proxy.down();
    await next(bridges[1], 'connect');
    const stranded = bridges.slice(0, 2).map((bridge) => failure(bridge.call(silent, {}, { timeout: 3_600_000 })));
    const optionsFor = (n) => (n % 2 ? { timeout: 2000 } : { timeout: 40_000, idempotent: true });
    const loads = bridges.map((bridge, index) =>
      startLoad(bridge, queue, optionsFor, { loops: 6, first: index * 1e6 }),
    );
    await Promise.all(loads.map((load) => load.succeeds()));

    await nodes[0].kill();
    for (const error of await Promise.all(stranded)) {
      expect(error).toMatchObject({
        code: 'UNAVAILABLE',
        delivered: 'maybe',
        message: expect.stringMatching(/reply queue/),
      });
    }
    await Promise.all(loads.map((load) => load.succeeds()));
    for (const load of loads) expect((await load.finish(runs)).filter(idempotent)).toEqual([]);
  });
});
