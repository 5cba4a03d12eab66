import { expect, test } from 'vitest';
import { bridgeOn, failure, next, unique, workerOn } from '../../support/fixtures.js';

test('a batch handler that returns nothing is done with its one-way messages, and fails its calls', async () => {
  const url = `memory://${unique()}`;
  const worker = workerOn(url).handleBatch('q', () => {});
  await worker.start();
  const [bridge, ended] = [bridgeOn(url), next(worker, 'request')];
  await bridge.send('q', 1);
  expect(await ended).toMatchObject({ outcome: 'ok' });
  expect(await failure(bridge.call('q', 1))).toMatchObject({ remote: { status: 500 } });
});
