const suite = require('./fake-timers.cjs');

const runner = { describe, test, expect, beforeEach, afterEach, timers: jest };

// The package is first loaded once the timers are fake.
suite({ ...runner, load: () => require('stashbridge') });

test.each(['express', 'fetch', 'fastify'])('stashbridge/%s loads', (entry) => {
  expect(require(`stashbridge/${entry}`).rpc).toBeInstanceOf(Function);
});

test('stashbridge/redis and stashbridge/stashback load', () => {
  expect(require('stashbridge/redis').createRedisStore).toBeInstanceOf(Function);
  expect(require('stashbridge/stashback')().stats()).toEqual({ stashed: 0, expired: 0 });
});

describe('loaded before the timers are fake', () => {
  let stashbridge;
  beforeAll(() => {
    jest.resetModules();
    stashbridge = require('stashbridge');
  });
  suite({ ...runner, load: () => stashbridge });
});
