import { expect, onTestFinished, test, vi } from 'vitest';
import { Watchers } from '../../../src/results/watchers.js';
import { gate, never, unique, workerOn } from '../../support/fixtures.js';
import { gatewayWith } from '../../support/gateway.js';
import { ASYNC } from '../../support/long-calls.js';

async function setUp(handler, shutdown = {}) {
  const url = `memory://${unique()}`;
  await workerOn(url).handle('q', handler).start();
  const routes = [{ method: 'GET', path: '/', target: 'q', timeout: '10m', async: true }];
  return gatewayWith({ url, routes, shutdown });
}

test('a gateway that shuts down answers a waiting poll with its 202', async () => {
  const gateway = await setUp(never);
  const { location } = await (await fetch(gateway.url, { headers: ASYNC })).json();
  const waits = vi.spyOn(Watchers.prototype, 'look');
  const polling = fetch(gateway.url + location, { headers: { prefer: 'wait=60' } });
  await expect.poll(() => waits.mock.calls.length).toBe(1);
  const closing = gateway.close();
  const response = await polling;
  expect([response.status, response.headers.get('location')]).toEqual([202, location]);
  await closing;
});

test('it lets a short event stream finish, and ends a long one with CLOSED', async () => {
  const finish = gate();
  const gateway = await setUp(async function* ({ kind }) {
    yield 1;
    await (kind === 'short' ? finish : never());
  });
  const open = (kind) => fetch(`${gateway.url}?kind=${kind}`, { headers: { accept: 'text/event-stream' } });
  const [short, long] = await Promise.all([open('short'), open('long')]);
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
  onTestFinished(() => vi.useRealTimers());
  const closing = gateway.close();
  await expect.poll(async () => (await fetch(`${gateway.url}/late`)).status).toBe(503);
  await vi.advanceTimersByTimeAsync(5000);
  finish.open();
  expect(await short.text()).toBe('data: 1\n\nevent: end\ndata: null\n\n');
  await vi.advanceTimersByTimeAsync(5000);
  expect(await long.text()).toMatch(/^data: 1\n\nevent: error\ndata: .*"CLOSED"/);
  await closing;
});

test('a grace that was set is given in full to events that have only reported progress', async () => {
  const finish = gate();
  const gateway = await setUp((_body, ctx) => ctx.progress(1) ?? finish, { grace: '25s' });
  const response = await fetch(gateway.url, { headers: { accept: 'text/event-stream' } });
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
  onTestFinished(() => vi.useRealTimers());
  const closing = gateway.close();
  await expect.poll(async () => (await fetch(`${gateway.url}/late`)).status).toBe(503);
  await vi.advanceTimersByTimeAsync(15_000);
  finish.open('paid');
  expect(await response.text()).toContain('data: "paid"\n\nevent: end');
  await closing;
});
