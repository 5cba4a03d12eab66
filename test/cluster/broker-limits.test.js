import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { bridgeOn, failure, next, pair, recordingLogger, unique, workerOn } from '../support/fixtures.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

const textOf = ({ lines }) => lines.map(({ message }) => message).join('\n');

describe.skipIf(!hasLocalRabbit)('limits that are set on the broker', () => {
  let node;
  beforeAll(async () => {
    [node] = await startCluster(1, {
      advanced: '[{rabbit, [{consumer_timeout, 1000}, {channel_tick_interval, 200}]}].',
    });
  });
  afterAll(() => node?.stop());

  test.each([
    [
      "a vhost's connection limit",
      ['set_vhost_limits', '{"max-connections":0}'],
      ['clear_vhost_limits'],
      'connection limit (0)',
    ],
    [
      "a user's connection limit",
      ['set_user_limits', 'guest', '{"max-connections":0}'],
      ['clear_user_limits', 'guest', 'all'],
      'connection limit (0)',
    ],
    [
      'a vhost that is down',
      ['eval', 'rabbit_vhost_sup_sup:stop_and_delete_vhost(<<"/">>).'],
      ['restart_vhost'],
      'vhost is down',
    ],
  ])(
    'calls and start() wait out %s',
    async (_what, begin, end, reason) => {
      await node.ctl(...begin);
      const [queue, bridge] = [unique(), bridgeOn(node.url)];
      const started = workerOn(node.url)
        .handle(queue, (body) => body)
        .start();
      const ready = bridge.ready();
      expect(await next(bridge, 'connectFailed')).toMatchObject({ refused: false });
      expect((await failure(bridge.call(queue, 1, { timeout: 50 }))).message).toMatch(/within 50 ms/);
      expect(bridge.health().reason).toContain(reason);
      await node.ctl(...end);
      await Promise.all([started, ready]);
      expect(await bridge.call(queue, 1)).toBe(1);
    },
    60_000,
  );

  test('a wrong vhost is refused, whatever its name', async () => {
    const url = `${node.url}/${encodeURIComponent('connection limit (1) is reached')}`;
    await expect(bridgeOn(url).ready()).rejects.toThrow('the vhost was refused');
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

  test('frame_max and channel_max are kept to', async () => {
    await node.ctl(
      'eval',
      'application:set_env(rabbit, frame_max, 8192), application:set_env(rabbit, channel_max, 5).',
    );
    const { bridge, queue } = await pair(node.url, () => 1);
    const error = await failure(bridge.call(queue, 1, { headers: { big: 'x'.repeat(12_000) } }));
    expect(error).toMatchObject({ code: 'TOO_LARGE', message: expect.stringContaining('frame_max (8192)') });
    const worker = workerOn(node.url);
    for (let n = 0; n < 6; n++) worker.handle(unique(), () => {});
    await expect(worker.start()).rejects.toThrow('channel_max (5)');
  });
});
