import { expect, test } from 'vitest';
import { amqpUrl, next, onRabbit, pair, proxyTo } from '../../support/fixtures.js';
import { countingHandler, idempotent, startLoad } from '../../support/load.js';

onRabbit('under steady load', () => {
  test('the link stalls silently: calls end on time, and it reconnects', async () => {
    const [runs, proxy] = [new Map(), await proxyTo(amqpUrl)];
    const { bridge, queue } = await pair(amqpUrl, countingHandler(runs), { bridge: { url: proxy.url, heartbeat: 1 } });
    const load = startLoad(bridge, queue, (n) => (n % 2 ? { timeout: 300 } : { timeout: 15_000, idempotent: true }));
    await load.succeeds();
    proxy.stall();
    expect(await next(bridge, 'disconnect')).toMatchObject({ silent: true });
    expect(bridge.health()).toMatchObject({ ready: false, breakers: {} });
    await load.succeeds();
    const failed = await load.finish(runs);
    expect(failed.map(({ error }) => error.code)).toContain('TIMEOUT');
    expect(failed.filter(idempotent)).toEqual([]);
  });
});
