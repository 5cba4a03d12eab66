import { ReplyError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { failure, pair } from '../../support/fixtures.js';

test('an error or a generator that a handler returns is never a success', async () => {
  const results = {
    meant: () => new ReplyError('No', { status: 404 }),
    bug: () => Object.assign(new Error('x'), { sql: 'secret' }),
    wrapped: () => reply(new Error('x')),
    *generator() {
      yield 1;
    },
  };
  const { bridge, queue } = await pair('memory://returned', (kind) => results[kind]());
  const errors = await Promise.all(Object.keys(results).map((kind) => failure(bridge.call(queue, kind))));
  expect(errors.map(({ remote }) => `${remote.status} ${remote.code}`)).toEqual([
    '404 REMOTE',
    ...Array(3).fill('500 INTERNAL'),
  ]);
});
