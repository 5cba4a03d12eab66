import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bridgeOn, failure, next, pair, unique, workerOn } from '../support/fixtures.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

describe.skipIf(!hasLocalRabbit)('limits that are set on the broker', () => {
  let node;
  beforeAll(async () => {
    [node] = await startCluster(1);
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
