import { expect, test } from 'vitest';
import { Bridge } from '../../../src/bridge/bridge.js';
import { amqpUrl, bridgeOn, onRabbit, recordingLogger } from '../../support/fixtures.js';

const LOWERED = expect.stringMatching(/lowered the heartbeat from 600 s to 60 s.*rabbitmq\.conf/);

onRabbit('the heartbeat', () => {
  test.each([
    ['', 600, 60, [LOWERED]],
    ['?heartbeat=600', 5, 60, [LOWERED]],
    ['', 60, 60, []],
    ['', 0, 0, []],
  ])('with %j in the URL and an option of %i is %i', async (query, heartbeat, agreed, warnings) => {
    const logger = recordingLogger();
    const bridge = bridgeOn(amqpUrl + query, { heartbeat, logger });
    await bridge.ready();
    expect(Bridge.coreOf('test', bridge).link.dialer.heartbeat).toBe(agreed);
    expect(logger.lines.map(({ message }) => message)).toEqual(warnings);
  });
});
