import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, failure, next, onRabbit, unique } from '../../support/fixtures.js';

onRabbit('a broker that hangs up without a reason', () => {
  test('on a long token gives an error that says so, without the token', async () => {
    const bridge = bridgeOn(amqpUrl, { credentials: () => ({ username: '', password: 'secret'.repeat(1500) }) });
    await next(bridge, 'connectFailed');
    const { message } = await failure(bridge.call(unique(), 1, { timeout: 100 }));
    expect(message).toMatch(/token is probably too long.*initial_frame_max/);
    expect(message).not.toContain('secret');
  });

  test('on a small frameMax gives an error that says so', async () => {
    const { error } = await next(bridgeOn(`${amqpUrl}?frameMax=2048`), 'connectFailed');
    expect(error.message).toContain('frameMax (2048) is probably too small');
  });
});
