import { SignJWT } from 'jose';
import { describe, expect, test } from 'vitest';
import { hasChromium, useChromium } from '../support/browser.js';
import { gate, serve, unique, workerOn } from '../support/fixtures.js';
import { gatewayWith } from '../support/gateway.js';

const secret = 's'.repeat(32);
const blankSite = () => serve((_req, res) => res.setHeader('content-type', 'text/html').end('<title>App</title>'));

describe.skipIf(!hasChromium)('a page on another origin', () => {
  const open = useChromium();

  async function setUp({ allowed = true } = {}) {
    const url = `memory://${unique()}`;
    const finish = gate();
    const orders = [];
    await workerOn(url)
      .handle('orders', (order, ctx) => ({ number: orders.push(order), ...order, by: ctx.http.subject }))
      .handle('reports', () => finish.then(() => ({ pages: 3 })))
      .handle('rows', async function* () {
        yield 1;
        await finish;
        yield 2;
      })
      .start();
    const site = await blankSite();
    const gateway = await gatewayWith({
      url,
      timeout: '30s',
      auth: { secret },
      cors: { origins: [site] },
      routes: [
        { method: 'POST', path: '/orders', target: 'orders', schema: { type: 'object', required: ['item'] } },
        { method: 'POST', path: '/reports', target: 'reports', async: true },
        { method: 'GET', path: '/rows', target: 'rows', auth: false },
      ],
    });
    const token = await new SignJWT({ sub: 'ada' }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret));
    const { page } = await open(allowed ? site : await blankSite());
    const fetchInPage = (path, { body, headers } = {}) =>
      page.evaluate(
        async ([address, options]) => {
          const response = await fetch(address, options);
          const headers = Object.fromEntries(response.headers);
          return { status: response.status, headers, body: await response.json() };
        },
        [
          new URL(path, gateway.url).href,
          {
            method: body ? 'POST' : 'GET',
            body: JSON.stringify(body),
            headers: { authorization: `Bearer ${token}`, 'content-type': 'application/json', ...headers },
          },
        ],
      );
    return { page, gateway, fetchInPage, finish, orders };
  }

  test('posts JSON with a token, and reads the problem when it is refused', async () => {
    const { fetchInPage } = await setUp();
    const body = { item: 'tea' };
    expect(await fetchInPage('/orders', { body })).toMatchObject({ status: 200, body: { item: 'tea', by: 'ada' } });
    expect(await fetchInPage('/orders', { body: {} })).toMatchObject({
      status: 400,
      headers: { 'content-type': 'application/problem+json', 'x-request-id': expect.any(String) },
      body: { code: 'INVALID_REQUEST', errors: [{ path: 'item', message: 'is required' }] },
    });
    const refused = await fetchInPage('/orders', { body, headers: { authorization: 'Bearer wrong' } });
    expect(refused).toMatchObject({ status: 401, body: { status: 401 } });
  });

  test('follows a 202 to its result', async () => {
    const { fetchInPage, finish } = await setUp();
    const { status, headers } = await fetchInPage('/reports', { body: {}, headers: { prefer: 'respond-async' } });
    expect([status, headers['retry-after']]).toEqual([202, expect.stringMatching(/^\d+$/)]);
    expect(await fetchInPage(headers.location)).toMatchObject({ status: 202, body: { status: 'pending' } });
    finish.open();
    const result = await fetchInPage(headers.location, { headers: { prefer: 'wait=20' } });
    expect(result).toMatchObject({ status: 200, body: { pages: 3 } });
  });

  test('reads an event stream as it is written', async () => {
    const { page, gateway, finish } = await setUp();
    await page.exposeFunction('sawItem', () => finish.open());
    const items = await page.evaluate(
      (address) =>
        new Promise((resolve, reject) => {
          const seen = [];
          const source = new EventSource(address);
          source.onmessage = ({ data }) => globalThis.sawItem(seen.push(JSON.parse(data)));
          source.onerror = () => reject(new Error('the stream failed'));
          source.addEventListener('end', () => {
            source.close();
            resolve(seen);
          });
        }),
      `${gateway.url}/rows`,
    );
    expect(items).toEqual([1, 2]);
  });

  test('reaches no worker if its origin is not listed', async () => {
    const { fetchInPage, orders } = await setUp({ allowed: false });
    await expect(fetchInPage('/orders', { body: { item: 'tea' } })).rejects.toThrow('Failed to fetch');
    expect(orders).toEqual([]);
  });
});
