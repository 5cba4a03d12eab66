import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { MAX_UNREAD_BYTES } from '../../../src/http/reader-budget.js';
import { bridgeOn, unique, workerOn } from '../../support/fixtures.js';
import { FRAMEWORKS } from '../../support/frameworks.js';
import { ASYNC, WAIT } from '../../support/long-calls.js';

/** Far more than a socket's buffers take. Five of these fit the budget. */
const LARGE = Buffer.alloc(MAX_UNREAD_BYTES / 5 - 1, 'x');

async function clientOf(name, options) {
  const url = `memory://${unique()}`;
  const limits = { maxBodyBytes: LARGE.length };
  await workerOn(url, limits)
    .handle('q', () => reply(LARGE))
    .start();
  return FRAMEWORKS[name](bridgeOn(url, { ...limits, maxReplyBytes: LARGE.length }), 'q', {
    async: true,
    timeout: 20_000,
    ...options,
  });
}

/** Resolves to how many bytes it has read, or to 'cut'. */
async function read(reader, atLeast = Infinity) {
  let bytes = 0;
  try {
    while (bytes < atLeast) {
      const { done, value } = await reader.read();
      if (done) break;
      bytes += value.length;
    }
    return bytes;
  } catch {
    return 'cut';
  }
}

async function open(ask, path, count) {
  const readers = [];
  while (readers.length < count) readers.push((await ask(path, { headers: WAIT })).body.getReader());
  return readers;
}

const locationOf = async (ask) => (await ask('/users/1', { headers: ASYNC })).headers.get('location');

test.each([
  ...Object.keys(FRAMEWORKS).map((name) => [name, 'polls', locationOf]),
  ['a bare fetch handler', 'calls', () => '/users/1'],
  ['Express', 'polls with respond', locationOf, { respond: (body, res) => res.end(body) }],
])(
  'in %s, the oldest of too many unread %s is cut off, and the next is whole',
  async (name, _kind, pathOf, options) => {
    const ask = await clientOf(name, options);
    const readers = await open(ask, await pathOf(ask), 6);
    expect(await Promise.all(readers.slice(0, 2).map((reader) => read(reader)))).toEqual(['cut', LARGE.length]);
  },
);

test.each(['Express', 'a bare fetch handler'])('in %s, a client that keeps reading is spared', async (name) => {
  const ask = await clientOf(name);
  const location = await locationOf(ask);
  const [reading, ...stalled] = await open(ask, location, 5);
  const half = await read(reading, LARGE.length / 2);
  stalled.push(...(await open(ask, location, 1)));
  expect(half + (await read(reading))).toBe(LARGE.length);
  expect(await Promise.all(stalled.slice(0, 2).map((reader) => read(reader)))).toEqual(['cut', LARGE.length]);
});
