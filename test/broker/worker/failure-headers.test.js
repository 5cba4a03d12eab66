import { ReplyError, reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { bridgeOn, collect, failure, onBothTransports, pair, unique, workerOn } from '../../support/fixtures.js';

onBothTransports('a failure', (url) => {
  const headers = { 'retry-after': '30', attempts: 3 };
  const handlers = {
    returned: () => reply('Slow down', { status: 429, headers }),
    thrown: () => Promise.reject(new ReplyError('Slow down', { status: 429, headers })),
  };

  test.each(Object.keys(handlers))('that is %s keeps its headers', async (kind) => {
    const nest = { queue: unique(), pattern: 'a', dialect: 'nest' };
    const exchange = { exchange: 'amq.topic', routingKey: unique() };
    await workerOn(url).handle(nest, handlers[kind]).handle(exchange, handlers[kind]).start();
    const bridge = bridgeOn(url);
    const errors = [
      await failure(bridge.call(exchange)),
      await failure(bridge.call(nest)),
      await failure(collect(bridge.stream(exchange))),
      (await bridge.gather(exchange, 1, { count: 1 }))[0].error,
    ];
    expect(errors.map((error) => [error.status, error.headers])).toEqual(Array(4).fill([429, headers]));
  });

  test('cannot carry headers that a reply could not', async () => {
    const { bridge, queue } = await pair(url, (headers) => new ReplyError('No', { headers }));
    expect((await failure(bridge.call(queue, { CC: ['q'] }))).remote.code).toBe('INTERNAL');
    expect((await failure(bridge.call(queue, { a: 'x'.repeat(17_000) }))).remote.code).toBe('REPLY_TOO_LARGE');
    expect(() => new ReplyError('No', { headers: 'a: b' })).toThrow('"headers"');
  });
});
