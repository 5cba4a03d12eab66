import { inspect } from 'node:util';
import fc from 'fast-check';
import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { failure, onBothTransports, pair } from '../../support/fixtures.js';

const circular = {};
circular.self = circular;
const long = 'é'.repeat(128);

onBothTransports('bad input', (url) => {
  test('fails its own call, names the cause and leaves the others alone', async () => {
    const { bridge, queue } = await pair(url, (body) => body);
    const cases = [
      ...[
        undefined,
        7,
        '',
        long,
        'a\nb',
        {},
        { exchange: long },
        { exchange: 'x', routingKey: 7 },
        { exchange: 'x', key: 'k' },
      ].map((target) => [[target], 'INVALID_REQUEST', /target/]),
      ...[circular, 1n, () => {}, Symbol('s'), new Map([[1, 2]])].map((body) => [
        [queue, body],
        'INVALID_REQUEST',
        /JSON/,
      ]),
      ...[
        { CC: ['q'] },
        { BCC: 'q' },
        { 'X-SB-Deadline': 1 },
        { [long]: 1 },
        { n: Number.NaN },
        { f() {} },
        circular,
        { t: { '!': 'x' } },
      ].map((headers) => [[queue, 1, { headers }], 'INVALID_REQUEST', /header/]),
      ...[
        { timeout: 0 },
        { timeout: Infinity },
        { timeout: '5' },
        { priority: 256 },
        { signal: {} },
        { contentType: long },
        { timout: 1 },
      ].map((options) => [[queue, 1, options], 'INVALID_REQUEST', new RegExp(Object.keys(options)[0])]),
      [[queue, Buffer.alloc(4 * 1024 * 1024 + 1)], 'TOO_LARGE', /maxBodyBytes/],
      [[queue, 1, { headers: { a: 'x'.repeat(17_000) } }], 'TOO_LARGE', /maxHeaderBytes/],
    ];
    for (const [args, code, message] of cases) {
      const neighbour = bridge.call(queue, 'fine');
      const error = await failure(bridge.call(...args));
      expect(error, inspect(args)).toMatchObject({ code, delivered: 'no', message: expect.stringMatching(message) });
      expect(await neighbour).toBe('fine');
    }
    expect(bridge.stats()).toMatchObject({ pending: 0, unsentBytes: 0, reconnects: 0 });
  });

  test('any body and headers either make the round trip or are refused before publishing', async () => {
    const { bridge, queue } = await pair(url, (_body, ctx) => reply('ok', { headers: ctx.headers }));
    const value = fc.anything({
      withBigInt: true,
      withDate: true,
      withMap: true,
      withTypedArray: true,
      withNullPrototype: true,
      maxDepth: 3,
    });
    const property = fc.asyncProperty(
      value,
      fc.dictionary(fc.string({ unit: 'binary' }), value, { maxKeys: 3 }),
      async (body, headers) => {
        const outcome = await bridge
          .call(queue, body, { headers })
          .catch((error) => `${error.code} ${error.delivered}`);
        expect(['ok', 'INVALID_REQUEST no', 'TOO_LARGE no']).toContain(outcome);
      },
    );
    await fc.assert(property, { seed: 3, numRuns: 400 });
    expect(bridge.stats().reconnects).toBe(0);
  });

  test('what has an obvious meaning is accepted', async () => {
    const { bridge, queue } = await pair(url, (_body, ctx) => ctx.headers);
    expect(await bridge.call({ queue }, 1, { timeout: 9000.5, signal: null, headers: new Map([['a', 'b']]) })).toEqual({
      a: 'b',
    });
    expect(await bridge.call({ exchange: '', routingKey: queue }, 1, null)).toEqual({});
  });
});
