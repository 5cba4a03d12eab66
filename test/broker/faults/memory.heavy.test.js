import { createWorker } from 'stashbridge';
import { expect, onTestFinished, test } from 'vitest';
import { amqpUrl, onRabbit } from '../../support/fixtures.js';
import {
  hangUploads,
  MiB,
  smallGateway,
  smallRequestsUntil,
  stallReaders,
  UNFINISHED,
  upload,
} from '../../support/slow-clients.js';

async function gatewayWith(options) {
  const gateway = await smallGateway(amqpUrl, createWorker, options);
  onTestFinished(gateway.close);
  return gateway;
}

async function expectHealthyUntil(gateway, done) {
  expect((await smallRequestsUntil(gateway.url, done)).failed).toEqual([]);
  expect(await gateway.peakMegabytes()).toBeLessThan(600);
}

onRabbit('a gateway with a heap of 256 MB stays under 600 MB and answers small requests', () => {
  test.for(Object.keys(UNFINISHED))('through %s, all unfinished', { timeout: 90_000 }, async (name) => {
    const gateway = await gatewayWith();
    const clients = await hangUploads(gateway.url, UNFINISHED[name]());
    onTestFinished(clients.close);
    await expectHealthyUntil(gateway, clients.written);
    expect(await upload(gateway.url, Buffer.alloc(MiB))).toBe(`200 ${MiB}`);
  });

  test('through 60 complete uploads of 4 MiB, which are answered or told to retry', { timeout: 90_000 }, async () => {
    const [gateway, body] = [await gatewayWith(), Buffer.alloc(4 * MiB)];
    const all = Promise.all(Array.from({ length: 60 }, (_, n) => upload(gateway.url, body, { chunked: n % 2 === 0 })));
    await expectHealthyUntil(gateway, all);
    expect(new Set((await all).filter((outcome) => outcome !== '503 1'))).toEqual(new Set([`200 ${4 * MiB}`]));
  });

  test.for([
    [10, 'bytes'],
    [100, 'bytes'],
    [10, 'only items'],
    [30, 'only items'],
  ])(
    'through %i stalled readers of 1 MiB items, whose worker counts %s',
    { timeout: 90_000 },
    async ([count, kind]) => {
      const gateway = await gatewayWith({ countsBytes: kind === 'bytes' });
      const stalled = stallReaders(gateway, count);
      onTestFinished(async () => (await stalled).close());
      await expectHealthyUntil(gateway, stalled);
    },
  );
});
