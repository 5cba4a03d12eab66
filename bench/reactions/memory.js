// The most resident memory that a gateway with --max-old-space-size=256 has, while clients hang or stall.
import { setTimeout as sleep } from 'node:timers/promises';
import { createWorker } from 'stashbridge';
import {
  hangUploads,
  MiB,
  smallGateway,
  smallRequestsUntil,
  stallReaders,
  UNFINISHED,
  upload,
} from '../../test/support/slow-clients.js';

export default async function measure(url, report) {
  /** `trouble` resolves to clients to close, or to a remark. */
  async function scenario(name, trouble, options) {
    const gateway = await smallGateway(url, createWorker, options);
    try {
      await upload(gateway.url, Buffer.alloc(1));
      const done = trouble(gateway);
      const { failed, slowest } = await smallRequestsUntil(gateway.url, done);
      const { close, remark = '' } = await done;
      const peak = await gateway.peakMegabytes();
      close?.();
      report(`${name}: ${peak} MB; ${failed.length} small requests failed, the slowest took ${slowest} ms${remark}`);
    } finally {
      await gateway.close();
    }
  }

  await scenario('no trouble', async () => ({}));
  for (const [name, kind] of Object.entries(UNFINISHED)) {
    await scenario(`unfinished, ${name}`, async (gateway) => {
      const clients = await hangUploads(gateway.url, kind());
      await Promise.all([clients.written, sleep(3000)]);
      return clients;
    });
  }
  await scenario('200 complete uploads of 4 MiB at once', async (gateway) => {
    const body = Buffer.alloc(4 * MiB);
    const outcomes = await Promise.all(Array.from({ length: 200 }, () => upload(gateway.url, body)));
    const count = (status) => outcomes.filter((outcome) => outcome.startsWith(status)).length;
    return { remark: `; ${count('200')} answered, ${count('503')} refused` };
  });
  for (const countsBytes of [true, false]) {
    for (const count of [10, 100]) {
      const name = `${count} stalled readers of 1 MiB items${countsBytes ? '' : ', a worker that counts only items'}`;
      await scenario(name, (gateway) => stallReaders(gateway, count), { countsBytes });
    }
  }
}
