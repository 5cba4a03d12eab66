import { reply } from 'stashbridge';
import { expect, test } from 'vitest';
import { collect, next, onBothTransports, pair } from '../../support/fixtures.js';

/** Moves the bytes away as `postMessage` with a `transferList` does, and returns all that was moved. */
const transfer = ({ buffer }) => Buffer.from(structuredClone(buffer, { transfer: [buffer] })).toString();
const texts = [...Array.from({ length: 40 }, (_, n) => `body ${n}`), 'x'.repeat(200_000)];

onBothTransports('bytes that are moved to another thread', (url) => {
  test.each([
    ['the body', (body) => body, {}],
    ['the body of a packed request', (body) => body, { pack: true }],
    ['the body under retry', (body) => body, { retry: { attempts: 2 } }],
    ['ctx.rawBody', (_body, ctx) => ctx.rawBody, {}],
  ])('%s holds its own request and no other', async (_name, pick, handle) => {
    const { bridge, queue } = await pair(url, (body, ctx) => transfer(pick(body, ctx)), { handle });
    for (let round = 0; round < 2; round++)
      expect(await Promise.all(texts.map((text) => bridge.call(queue, Buffer.from(text))))).toEqual(texts);
  });

  test('a header, a reply and the items of a stream each hold only their own bytes', async () => {
    const { bridge, queue } = await pair(url, (body, { headers }) => {
      if (body) return reply(Buffer.from(body), { headers: { moved: transfer(headers.bytes) } });
      return (async function* () {
        for (const text of texts) yield Buffer.from(text);
      })();
    });
    async function call(text) {
      const { body, headers } = await bridge.request(queue, text, { headers: { bytes: Buffer.from('header') } });
      return [transfer(body), headers.moved];
    }
    expect(await Promise.all(texts.map(call))).toEqual(texts.map((text) => [text, 'header']));
    expect((await collect(bridge.stream(queue))).map(transfer)).toEqual(texts);
  });

  test('a message that then fails is parked whole', async () => {
    const { bridge, worker, queue } = await pair(url, (body, ctx) => {
      throw new Error(`${transfer(body)} ${transfer(ctx.rawBody)}`);
    });
    await Promise.all([next(worker, 'parked'), bridge.send(queue, Buffer.from('whole'))]);
    const kept = new Promise((resolve) =>
      worker.handle(`stashbridge.parked.${queue}`, (body) => resolve(String(body)), { declare: false }),
    );
    expect(await kept).toBe('whole');
  });
});
