import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Bridge } from '../../../src/bridge/bridge.js';
import { failure, pair, unique } from '../../support/fixtures.js';

test('an options object that is changed after each call leaves nothing behind for a later overload', async () => {
  const { bridge, queue } = await pair(`memory://${unique()}`, (ms) => sleep(ms), { handle: { concurrency: 1 } });
  const options = {};
  const calls = Array.from({ length: 200 }, (_, n) =>
    bridge.call(queue, 0, Object.assign(options, { priority: n % 2 })),
  );
  await Promise.all(calls);
  await Promise.allSettled(Array.from({ length: 100 }, () => bridge.call(queue, 20, { timeout: 400 })));
  await expect.poll(() => Bridge.coreOf('test', bridge).loadShedding.limits()).toEqual([[queue, Infinity]]);
  expect(await bridge.call(queue, 0, { timeout: 400 })).toBeUndefined();
});

test('a failure counts against the subject that its call began with', async () => {
  const { bridge, queue } = await pair(`memory://${unique()}`, (fails) => (fails ? new Error('no') : 'ok'));
  const options = {};
  for (let n = 0; n < 12; n++) {
    const call = failure(bridge.call(queue, true, Object.assign(options, { subject: 'eve' })));
    options.subject = `user ${n}`;
    await call;
  }
  expect(await bridge.call(queue, false, { subject: 'ada' })).toBe('ok');
});
