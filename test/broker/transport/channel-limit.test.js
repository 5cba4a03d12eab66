import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, failure, onRabbit, recordingLogger, unique, workerOn } from '../../support/fixtures.js';

const url = `${amqpUrl}?channelMax=8`;
const names = (count) => Array.from({ length: count }, () => unique());
const serving = (worker, targets) => targets.reduce((same, target) => same.handle(target, (body) => body), worker);

onRabbit('channel_max', () => {
  test.each([7, 8, 30])('start() rejects with %i queues, naming the limit', async (count) => {
    const error = await failure(serving(workerOn(url), names(count)).start());
    expect(error).toMatchObject({ code: 'UNAVAILABLE', message: expect.stringContaining('channel_max (8)') });
  });

  test('queues that just fit start quietly, and one more is reported without harming them', async () => {
    const [queues, logger] = [names(6), recordingLogger()];
    // On the shared vhost, another test's discover() would make this worker log that it has no channel to answer on.
    const quietUrl = `${amqpUrl}/quiet`;
    const worker = serving(workerOn(`${quietUrl}?channelMax=8`, { logger }), queues);
    await worker.start();
    expect(logger.lines).toEqual([]);
    await expect(serving(worker, names(1)).start()).rejects.toThrow('channel_max (8)');
    expect(logger.lines).toMatchObject([{ level: 'warn', message: expect.stringContaining('channel_max (8)') }]);
    expect(worker.health().ready).toBe(false);
    const bridge = bridgeOn(quietUrl);
    expect(await Promise.all(queues.map((queue) => bridge.call(queue, queue)))).toEqual(queues);
  });

  test('a bridge gives the channels of idle exchanges to others, and names the limit when all are busy', async () => {
    const targets = names(12).map((exchange) => ({ exchange, routingKey: 'a' }));
    await serving(workerOn(amqpUrl), targets).start();
    const bridge = bridgeOn(url);
    for (const target of [...targets, ...targets]) expect(await bridge.call(target, 1)).toBe(1);
    const burst = await Promise.all(targets.map((target) => bridge.call(target, 'ok').catch(({ message }) => message)));
    expect(burst).toContain('ok');
    for (const result of burst) expect(result).toMatch(/^ok$|channel_max \(8\)/);
  });
});
