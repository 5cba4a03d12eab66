import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import {
  bridgeOn,
  failure,
  gate,
  never,
  pair,
  rawChannel,
  recordingLogger,
  unique,
  workerOn,
} from '../support/fixtures.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';
import { relayTo } from '../support/relay.js';

const isReplyQueue = (queue) => queue.startsWith('stashbridge.replies.');
const textOf = ({ lines }) => lines.map(({ message }) => message).join('\n');

describe.skipIf(!hasLocalRabbit)('a broker that hangs, refuses or loses patience', () => {
  let node;
  beforeAll(async () => {
    [node] = await startCluster(1, {
      advanced: '[{rabbit, [{consumer_timeout, 1000}, {channel_tick_interval, 200}]}].',
    });
  });
  afterAll(() => node?.stop());

  /** A bridge behind a relay, with a call that has reached its handler. */
  async function midCall(hangs, handler) {
    const [logger, started] = [recordingLogger(), gate()];
    const relay = await relayTo(node.url, hangs);
    const slow = unique();
    const raw = await rawChannel(node.url);
    await raw.assertQueue(slow);
    const receive = async ({ properties: { replyTo, correlationId } }) => {
      started.open(replyTo);
      raw.sendToQueue(replyTo, Buffer.from(await handler()), { correlationId, contentType: 'text/plain' });
    };
    await raw.consume(slow, receive, { noAck: true });
    const bridge = bridgeOn(relay.url, { logger });
    const call = bridge.call(slow, 1);
    return { relay, bridge, logger, call, replyQueue: await started };
  }

  test('a reply queue that cannot be consumed is replaced', async () => {
    let dead;
    const { queue } = await pair(node.url, (body) => body);
    const { relay, bridge, logger, call, replyQueue } = await midCall((_method, name) => name === dead, never);
    dead = replyQueue;
    relay.cut();
    expect(await failure(call)).toMatchObject({ code: 'UNAVAILABLE', delivered: 'maybe' });
    expect(await bridge.call(queue, 2)).toBe(2);
    expect(relay.withheld).toEqual([dead]);
    expect(textOf(logger)).toMatch(/reply queue: the broker did not answer/);
  });

  test('a reply queue is kept while the whole connection is slow', async () => {
    const slowed = gate();
    let reconnecting = false;
    const slowDown = (method, name) =>
      void (reconnecting && method === 'consume' && isReplyQueue(name) && slowed.open(relay.stall()));
    const { relay, call } = await midCall(slowDown, () => slowed.then(() => 'kept'));
    reconnecting = true;
    relay.cut();
    await slowed;
    await sleep(4000);
    relay.resume();
    expect(await call).toBe('kept');
  });

  test('a reply queue whose declaration hangs is declared under another name', async () => {
    let first;
    const relay = await relayTo(node.url, (_method, name) => {
      if (isReplyQueue(name)) first ??= name;
      return name === first;
    });
    await bridgeOn(relay.url).ready();
    expect(relay.withheld).toEqual([first]);
  });

  test('requireWorker lets calls through when it gets no answer, and asks only once', async () => {
    const { queue } = await pair(node.url, (body) => body);
    const relay = await relayTo(node.url, (_method, name) => name === queue);
    const logger = recordingLogger();
    const bridge = bridgeOn(relay.url, { logger, requireWorker: true });
    expect(await bridge.call(queue, 1)).toBe(1);
    await sleep(600);
    expect(await bridge.call(queue, 2)).toBe(2);
    expect(relay.withheld).toEqual([queue]);
    expect(textOf(logger)).toMatch(/Cannot inspect queue .* did not answer/);
  });

  test('a one-way handler that outlasts the consumer timeout runs once', async () => {
    const logger = recordingLogger();
    let runs = 0;
    const handler = () => sleep(2500, runs++);
    const { queue, bridge, worker } = await pair(node.url, handler, {
      worker: { logger },
      handle: { queueType: 'quorum' },
    });
    const ended = new Promise((resolve) => worker.once('request', resolve));
    await bridge.send(queue, 1);
    await ended;
    const depths = () => node.ctl('list_queues', 'name', 'messages');
    await expect.poll(depths, { timeout: 25_000 }).toContain(`\n${queue}\t0`);
    expect(runs).toBe(1);
    expect(textOf(logger)).toMatch(/probably outlasted the broker's consumer timeout/);
  });

  test("a vhost's queue limit is reported in the broker's words", async () => {
    await node.ctl('set_vhost_limits', '{"max-queues":0}');
    onTestFinished(() => node.ctl('clear_vhost_limits'));
    const loggers = [recordingLogger(), recordingLogger()];
    const bridge = bridgeOn(node.url, { logger: loggers[0] });
    const worker = workerOn(node.url, { logger: loggers[1] }).handle(unique(), () => {});
    await expect(worker.start()).rejects.toThrow(/queue limit/);
    await expect.poll(() => bridge.health().reason).toMatch(/queue limit/);
    expect((await failure(bridge.call(unique(), 1, { timeout: 200 }))).message).toMatch(/queue limit/);
    for (const logger of loggers) expect(textOf(logger)).toMatch(/queue limit/);
    expect(loggers[0].lines).toHaveLength(1);
  });
});
