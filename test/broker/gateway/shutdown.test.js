import { expect, test } from 'vitest';
import { amqpUrl, gate, onRabbit, unique, workerOn } from '../../support/fixtures.js';
import { gatewayProcess } from '../../support/gateway.js';

onRabbit('stashbridge serve', () => {
  test('on SIGTERM it turns unready, answers what it had accepted, and exits 0', async () => {
    const [queue, release] = [unique(), gate()];
    const worker = workerOn(amqpUrl).handle(queue, ({ id }) => release.then(() => id));
    await worker.start();
    const server = await gatewayProcess({
      url: amqpUrl,
      routes: [{ method: 'GET', path: '/:id', target: queue, timeout: '20s' }],
    });
    const ids = Array.from({ length: 20 }, (_, id) => String(id));
    const responses = ids.map(async (id) => (await fetch(`${server.url}/${id}`)).text());
    await expect.poll(() => worker.stats().active).toBe(20);
    const exited = server.stop('SIGTERM');
    await expect.poll(async () => (await fetch(`${server.url}/readyz`)).status).toBe(503);
    expect(await (await fetch(`${server.url}/late`)).json()).toMatchObject({ code: 'CLOSED', delivered: 'no' });
    release.open();
    expect(await Promise.all(responses)).toEqual(ids);
    expect(await exited).toBe(0);
    expect(JSON.parse(server.stdout.trim().split('\n').at(-1)).msg).toBe('stopped');
  });
});
