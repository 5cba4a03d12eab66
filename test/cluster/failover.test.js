import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import {
  bridgeOn,
  failure,
  gate,
  never,
  next,
  proxyTo,
  rawChannel,
  recordingLogger,
  unique,
  workerOn,
} from '../support/fixtures.js';
import { countingHandler, idempotent, startLoad } from '../support/load.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

const echo = (body) => body;
const textOf = ({ lines }) => lines.map(({ message }) => message).join('\n');
const eventually = (read) => expect.poll(read, { timeout: 30_000, interval: 100 });

// The tests share the cluster and run in order, because starting one takes longer than most of them do.
describe.skipIf(!hasLocalRabbit)('on a cluster of three', { timeout: 180_000 }, () => {
  let nodes;
  beforeAll(async () => {
    // RabbitMQ 4.3 holds a lost consumer's requests for a minute, unless this is lowered as the checklist advises.
    nodes = await startCluster(3, { advanced: '[{rabbit, [{consumer_disconnected_timeout, 1000}]}].' });
  });
  afterAll(() => Promise.all(nodes?.map((node) => node.stop()) ?? []));

  function freeze(...frozen) {
    const thaw = () => {
      for (const node of frozen) node.thaw();
    };
    for (const node of frozen) node.freeze();
    onTestFinished(thaw);
    return thaw;
  }

  test('a worker goes on answering after a reply to a frozen node', async () => {
    const [queue, replyTo, logger] = [unique(), unique(), recordingLogger()];
    await (await rawChannel(nodes[2].url)).assertQueue(replyTo);
    await workerOn(nodes[0].url, { logger }).handle(queue, echo, { concurrency: 1 }).start();
    const [bridge, channel] = [bridgeOn(nodes[0].url, { breaker: false }), await rawChannel(nodes[0].url)];
    await bridge.call(queue, 1);
    freeze(nodes[2]);
    channel.sendToQueue(queue, Buffer.from('1'), { replyTo });
    await channel.checkQueue(queue);
    expect(await bridge.call(queue, 2, { timeout: 30_000 })).toBe(2);
    // RabbitMQ 3 does not block the channel.
    if (!channel.connection.serverProperties.version.startsWith('3.')) {
      expect(textOf(logger)).toMatch(/broker is not answering on the channel/);
    }
  });

  test('without a majority, a bridge and a worker say that the broker is not answering, until it does', async () => {
    const [queue, loggers] = [unique(), [recordingLogger(), recordingLogger()]];
    const worker = workerOn(nodes[0].url, { logger: loggers[0] }).handle(queue, echo, { queueType: 'quorum' });
    await worker.start();
    const bridge = bridgeOn(nodes[0].url, { logger: loggers[1] });
    await bridge.call(queue, 1);
    await eventually(() => nodes[0].ctl('list_queues', 'name')).toContain('stashbridge.majority-check');
    const thaw = freeze(nodes[1], nodes[2]);
    const errors = await Promise.all(
      Array.from({ length: 20 }, () => failure(bridge.call(queue, 2, { timeout: 500 }))),
    );
    for (const { message } of errors) expect(message).toMatch(/the broker has not confirmed the request/);
    const notAnswering = { ready: false, reason: expect.stringContaining('the broker is not answering') };
    await eventually(() => [worker.health(), bridge.health()]).toMatchObject([notAnswering, notAnswering]);
    expect(bridge.health().breakers).toEqual({});
    for (const logger of loggers) expect(textOf(logger)).toMatch(/The broker is not answering/);
    thaw();
    await eventually(() => [worker.health().ready, bridge.health().ready]).toEqual([true, true]);
    await eventually(() => bridge.call(queue, 3, { timeout: 2000 }).catch(String)).toBe(3);
  });

  test('a node is drained and stopped: no call is lost with it, and its classic queue is waited for', async () => {
    const [queue, stranded, other, owed] = [unique(), unique(), unique(), gate()];
    await (await rawChannel(nodes[2].url)).assertQueue(stranded);
    const [started, released] = [new Set(), { before: owed, after: gate() }];
    const handler = (body) => started.add(body) && released[body].then(() => body);
    await workerOn(nodes[0].url).handle(queue, handler).start();
    const bridge = bridgeOn([nodes[2].url, nodes[1].url], { timeout: 120_000 });
    const before = bridge.call(queue, 'before');
    await eventually(() => started.size).toBe(1);
    await Promise.all([next(bridge, 'connect'), nodes[2].ctl('eval', 'rabbit_maintenance:drain().')]);
    const after = bridge.call(queue, 'after');
    await eventually(() => started.size).toBe(2);
    owed.open();
    expect(await before).toBe('before');
    await nodes[2].ctl('stop_app');
    released.after.open();
    expect(await after).toBe('after');

    const worker = workerOn(nodes[0].url).handle(stranded, echo).handle(other, echo);
    const starting = worker.start();
    await eventually(() => bridge.call(other, 1).catch(String)).toBe(1);
    for (const requireWorker of [false, true]) {
      const error = await failure(bridge.call(stranded, 1, { requireWorker }));
      expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('its queue is down') });
    }
    expect(worker.health()).toMatchObject({ ready: false, reason: expect.stringContaining(stranded) });
    await nodes[2].ctl('start_app');
    await starting;
    expect(await bridge.call(stranded, 2)).toBe(2);
  });

  test('a node is killed under load: calls fail over, also from the node that held their reply queue', async () => {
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
