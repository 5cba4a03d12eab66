import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import {
  amqpUrl,
  bridgeOn,
  failure,
  gate,
  never,
  onRabbit,
  pair,
  rawChannel,
  recordingLogger,
  unique,
} from '../../support/fixtures.js';
import { relayTo } from '../../support/relay.js';

const isReplyQueue = (queue) => queue.startsWith('stashbridge.replies.');
const textOf = ({ lines }) => lines.map(({ message }) => message).join('\n');

onRabbit('a broker that hangs', () => {
  /** A bridge behind a relay, with a call that has reached its handler. */
  async function midCall(hangs, handler) {
    const [logger, started] = [recordingLogger(), gate()];
    const relay = await relayTo(amqpUrl, hangs);
    const slow = unique();
    const raw = await rawChannel(amqpUrl);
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
    const { queue } = await pair(amqpUrl, (body) => body);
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
    const relay = await relayTo(amqpUrl, (_method, name) => {
      if (isReplyQueue(name)) first ??= name;
      return name === first;
    });
    await bridgeOn(relay.url).ready();
    expect(relay.withheld).toEqual([first]);
  });

  test('requireWorker lets calls through when it gets no answer, and asks only once', async () => {
    const { queue } = await pair(amqpUrl, (body) => body);
    const relay = await relayTo(amqpUrl, (_method, name) => name === queue);
    const logger = recordingLogger();
    const bridge = bridgeOn(relay.url, { logger, requireWorker: true });
    expect(await bridge.call(queue, 1)).toBe(1);
    await sleep(600);
    expect(await bridge.call(queue, 2)).toBe(2);
    expect(relay.withheld).toEqual([queue]);
    expect(textOf(logger)).toMatch(/Cannot inspect queue .* did not answer/);
  });
});
