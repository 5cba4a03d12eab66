import { createMemoryStore } from 'stashbridge/express';
import { describe, expect, test } from 'vitest';
import { EXPRESSES, expressHost, gatewayHost, HOSTS, send } from './support/http.js';
import { freePort } from './support/processes.js';

const KEY = { 'idempotency-key': 'k' };
const ASYNC = { prefer: 'respond-async' };
const LONG = { async: true, idempotency: true };

describe('a long route with a fallback', () => {
  const options = { ...LONG, timeout: 100, fallback: 'spare' };
  async function expectFallback({ url }) {
    for (const headers of [{}, KEY, KEY, ASYNC])
      expect(await send(`${url}/users/7`, { headers })).toMatchObject({ status: 200, body: 'spare' });
    expect((await send(`${url}/users/7`, { headers: { accept: 'text/event-stream' } })).status).toBe(503);
    expect((await send(`${url}/users/7`, { headers: { 'idempotency-key': '""' } })).status).toBe(400);
  }

  test.each(HOSTS)('gives it while the broker is down, on %s', async (_name, host) => {
    await expectFallback(await host(undefined, options, { bus: `amqp://127.0.0.1:${await freePort()}` }));
  });

  test.each(EXPRESSES)('gives it while the store is down, on %s', async (_name, express) => {
    const store = Object.assign(createMemoryStore(), { up: false });
    await expectFallback(await expressHost(express)(() => 'ran', options, { store }));
  });

  test('gives it while Redis is down, on the gateway', async () => {
    await expectFallback(await gatewayHost(() => 'ran', options, { store: `redis://127.0.0.1:${await freePort()}` }));
  });
});
