import { expect, test } from 'vitest';
import { launchNode, onBothTransports } from '../../support/fixtures.js';
import { CLI } from '../../support/gateway.js';

onBothTransports('demo', (url) => {
  const embedded = url.startsWith('memory');

  test('serves its routes on PORT, and keeps to its own queues on the broker at AMQP_URL', async () => {
    const demo = launchNode([CLI, 'demo'], { env: { AMQP_URL: embedded ? '' : url, PORT: '0' } });
    const [, base, where] = await demo.printed(/Listening on (\S+), running on the (\w+)/);
    const status = async (path, options) => (await fetch(base + path, { redirect: 'manual', ...options })).status;
    expect(where).toBe(embedded ? 'embedded' : 'broker');

    for (const path of ['/', '/health', '/healthz', '/readyz', '/openapi.json', '/docs', '/stock'])
      expect([path, await status(path)]).toEqual([path, 200]);
    expect(await status('/reports', { method: 'POST', headers: { prefer: 'respond-async' } })).toBe(202);

    expect(await (await fetch(`${base}/greet/1234`)).text()).toBe('Hello Ada');
    const statuses = [];
    for (const id of ['nobody', 'slow', 'broken', 'broken', 'broken']) statuses.push(await status(`/greet/${id}`));
    expect(statuses).toEqual([404, 504, 500, 500, 503]);
    const target = embedded ? 'users.get' : 'stashbridge.demo.users.get';
    expect(await (await fetch(`${base}/metrics`)).text()).toContain(`stashbridge_breaker_state{target="${target}"} 1`);
    expect(await demo.stop('SIGTERM')).toBe(0);
  });
});
