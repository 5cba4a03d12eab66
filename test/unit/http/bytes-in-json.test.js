import { reply } from 'stashbridge';
import { describe, expect, test } from 'vitest';
import { gate } from '../../support/fixtures.js';
import { HOSTS, send } from '../../support/http.js';

const bytes = Buffer.from([0, 255, 10]);
const encoded = { base64: 'AP8K' };

describe.each(HOSTS)('bytes inside JSON are base64, on %s', (_name, host) => {
  test('as an item or a progress event', async () => {
    const { url } = await host(async function* (_body, ctx) {
      ctx.progress(bytes);
      yield 'text';
      yield bytes;
      yield new Uint8Array(bytes);
    });
    const data = `data: ${JSON.stringify(encoded)}\n\n`;
    expect((await send(`${url}/users/7`, { headers: { accept: 'text/event-stream' } })).body).toBe(
      `event: progress\n${data}data: "text"\n\n${data}${data}event: end\ndata: null\n\n`,
    );
  });

  test('as the progress of a long call', async () => {
    const done = gate();
    const handler = (_body, ctx) => {
      ctx.progress(bytes);
      return done;
    };
    const { url } = await host(handler, { async: true });
    const { location } = (await send(`${url}/users/7`, { headers: { prefer: 'respond-async' } })).headers;
    await expect.poll(async () => JSON.parse((await send(url + location)).body).progress).toEqual(encoded);
    done.open();
  });

  test('as the body of a failure', async () => {
    const { url } = await host(() => reply(bytes, { status: 422 }));
    expect(JSON.parse((await send(`${url}/users/7`)).body)).toMatchObject({ status: 422, data: encoded });
  });
});
