import { expect, test } from 'vitest';
import { amqpUrl, gate, next, onRabbit, rawChannel, unique, workerOn } from '../../support/fixtures.js';

onRabbit('the prefetch', () => {
  test('holds when a worker resumes during a stream that nobody paces', async () => {
    const [queue, streaming, release] = [unique(), gate(), gate()];
    const target = (pattern) => ({ queue, pattern, dialect: 'nest' });
    let stop = false;
    const worker = workerOn(amqpUrl)
      .handle(
        target('items'),
        async function* () {
          streaming.open();
          while (!stop) yield 1;
        },
        { concurrency: 2 },
      )
      .handle(target('wait'), () => release);
    await worker.start();
    const channel = await rawChannel();
    const send = (pattern) =>
      channel.sendToQueue(queue, Buffer.from(JSON.stringify({ pattern, id: 'a' })), { replyTo: 'nowhere' });
    const ready = async () => (await channel.checkQueue(queue)).messageCount;
    send('items');
    await streaming;
    await worker.pause();
    for (let n = 0; n < 200; n++) send('wait');
    await expect.poll(ready).toBe(200);
    await worker.resume();
    await expect.poll(ready).toBeLessThan(200);
    const ended = next(worker, 'request');
    stop = true;
    await ended;
    expect(await ready()).toBe(198);
    release.open();
  });
});
