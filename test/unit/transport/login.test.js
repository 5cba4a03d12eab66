import { createBridge, createWorker } from 'stashbridge';
import { expect, onTestFinished, test, vi } from 'vitest';
import { askFor } from '../../../src/transport/login/credentials.js';

const tls = { cert: 'cert', key: 'key' };

test.each([
  ['amqp', { tls }, 'must begin with amqps://'],
  ['amqps', {}, 'needs a cert and a key'],
  ['amqps', { tls: { cert: 'cert' } }, 'needs a cert and a key'],
  ['amqps', { tls, credentials() {} }, 'cannot be combined'],
])('a certificate login that cannot work throws at once: %s, %j', (scheme, options, reason) => {
  const url = `${scheme}://127.0.0.1?auth_mechanism=external`;
  expect(() => createWorker({ url, ...options })).toThrow(reason);
});

test.each([
  [undefined, 'an object'],
  [{ password: 'p' }, 'a username'],
  [{ username: 'u', password: '' }, 'a password'],
  [{ username: 'u', password: 'a\0b' }, 'a password'],
  ...[1_800_000_000, 'tomorrow', NaN, new Date(NaN)].map((expiresAt) => [
    { username: 'u', password: 'p', expiresAt },
    'an expiresAt',
  ]),
])('credentials of %j are rejected by naming what is wrong', async (value, reason) => {
  await expect(askFor(() => value, 1000, new AbortController().signal)).rejects.toThrow(`must return ${reason}`);
});

test('an abort ends the wait for a function that hangs, and leaves no timer', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const abort = new AbortController();
  const asked = askFor(() => new Promise(() => {}), 60_000, abort.signal);
  abort.abort();
  await expect(asked).rejects.toThrow('no answer');
  expect(vi.getTimerCount()).toBe(0);
});

test('the embedded bus asks for no credentials', async () => {
  const credentials = vi.fn();
  const bridge = createBridge({ url: 'memory://login', credentials });
  await bridge.ready();
  await bridge.close();
  expect(credentials).not.toHaveBeenCalled();
});
