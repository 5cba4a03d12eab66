import { expect, test } from 'vitest';
import { gate, unique, workerOn } from '../support/fixtures.js';
import { gatewayWith } from '../support/gateway.js';
import { hasRedis, startRedis } from '../support/redis.js';

test.skipIf(!hasRedis)('a gateway that shuts down gives the 202 at once that it would have given later', async () => {
  const [url, started, finish] = [`memory://${unique()}`, gate(), gate()];
  await workerOn(url)
    .handle('q', () => started.open() ?? finish)
    .start();
  const routes = [{ method: 'GET', path: '/', target: 'q', timeout: '10m', async: { after: '5m' } }];
  const config = { url, routes, store: (await startRedis()).url, shutdown: { grace: '20s' } };
  const [leaving, staying] = await Promise.all([gatewayWith(config), gatewayWith(config)]);
  const responding = fetch(leaving.url);
  await started;
  await leaving.close();
  const response = await responding;
  expect(response.status).toBe(202);
  finish.open('done');
  const polled = await fetch(staying.url + response.headers.get('location'), { headers: { prefer: 'wait=20' } });
  expect(await polled.text()).toBe('done');
});
