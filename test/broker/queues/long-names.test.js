import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, failure, onRabbit, rawChannel, unique, workerOn } from '../../support/fixtures.js';

const longName = () => `${unique()}${'é'.repeat(108)}`;

onRabbit('a refusal that quotes a long name that is not ASCII', () => {
  test('fails only the call to the missing queue', async () => {
    const bridge = bridgeOn(amqpUrl);
    expect(await failure(bridge.call(longName(), 1, { requireWorker: true }))).toMatchObject({ code: 'NO_ROUTE' });
    expect(bridge.stats().reconnects).toBe(0);
  });

  test('does not keep a worker from using a queue that has other arguments', async () => {
    const queue = longName();
    await (await rawChannel()).assertQueue(queue, { arguments: { 'x-max-length': 5 } });
    const worker = workerOn(amqpUrl).handle(queue, (body) => body);
    await worker.start();
    expect(await bridgeOn(amqpUrl).call(queue, 1)).toBe(1);
    expect(worker.stats().reconnects).toBe(0);
  });
});
