import { expect, test } from 'vitest';
import { amqpUrl, next, onRabbit, pair } from '../../support/fixtures.js';
import { cli } from '../../support/gateway.js';

onRabbit('stashbridge parked', () => {
  test('--json escapes the characters that a terminal would obey, and keeps the body whole', async () => {
    const body = 'a\u009b2Jb\u202ec';
    const { bridge, worker, queue } = await pair(amqpUrl, () => new Error('failed'));
    await Promise.all([next(worker, 'parked'), bridge.send(queue, body)]);
    const { stdout } = await cli(['parked', queue, '--json', '--url', amqpUrl]);
    expect(stdout).not.toMatch(/[\u009b\u202e]/);
    expect(JSON.parse(stdout).body).toBe(body);
  });
});
