import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  amqpUrl,
  idleQueue,
  never,
  next,
  onRabbit,
  pair,
  rawChannel,
  unique,
  workerOn,
} from '../../support/fixtures.js';
import { cli, folderWith } from '../../support/gateway.js';

const rowsIn = ({ stdout }) =>
  stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));

onRabbit('stashbridge status', () => {
  test('tells a dead queue, a backlog, a slow handler, a foreign worker and a wrong name apart', async () => {
    const [dead, foreign, missing, channel] = [await idleQueue(amqpUrl), unique(), unique(), await rawChannel()];
    const full = await pair(amqpUrl, never, { handle: { concurrency: 2 } });
    const slow = await pair(amqpUrl, (body) => (body === 'bad' ? new Error('no') : never()));
    await channel.assertQueue(foreign);
    await channel.consume(foreign, () => {});
    await Promise.all([next(slow.worker, 'parked'), slow.bridge.send(slow.queue, 'bad')]);
    for (const queue of [dead, slow.queue, ...Array(5).fill(full.queue)]) await full.bridge.send(queue, 1);

    const args = ['status', dead, full.queue, slow.queue, foreign, missing, '--url', amqpUrl];
    expect(rowsIn(await cli([...args, '--json']))).toMatchObject([
      { queue: dead, waiting: 1, consumers: 0, running: 0, parked: 0, problems: ['no workers'] },
      { queue: full.queue, waiting: 3, consumers: 1, running: 2, concurrency: 2, problems: ['backlog'] },
      {
        waiting: 0,
        running: 1,
        concurrency: 100,
        oldestMs: expect.any(Number),
        parked: 1,
        problems: ['has parked requests'],
      },
      { queue: foreign, consumers: 1, running: null, problems: [] },
      { queue: missing, waiting: null, problems: ['no such queue'] },
    ]);
    expect((await cli(args)).stdout).toMatch(new RegExp(`^${full.queue} +3 +1 +2/2 +\\d+\\.\\d s +0 +backlog$`, 'm'));
  });

  test("without names, takes the live workers' queues and those of the config's routes", async () => {
    const [dead, own] = [await idleQueue(amqpUrl), unique()];
    await workerOn(amqpUrl)
      .handle({ exchange: unique('exchange') }, never, { queue: own })
      .start();
    const folder = folderWith({
      'g.json': JSON.stringify({ url: amqpUrl, routes: [{ method: 'GET', path: '/', target: dead }] }),
    });
    const rows = rowsIn(await cli(['status', '--json', '--config', join(folder, 'g.json')]));
    expect(rows.find(({ queue }) => queue === dead)).toMatchObject({ problems: ['no workers'] });
    expect(rows.find(({ queue }) => queue === own)).toMatchObject({ consumers: 1, running: 0, problems: [] });
  });
});
