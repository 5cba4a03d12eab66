import { reply } from 'stashbridge';
import { describe, expect, test } from 'vitest';
import { EXPRESSES, expressHost, HOSTS, send } from './support/http.js';

describe.each(HOSTS)('on %s', (_name, host) => {
  test('events are sent only if Accept ranks nothing above them', async () => {
    const { url } = await host(() => ({}));
    for (const [accept, type] of [
      ['Text/Event-Stream; charset=utf-8', 'text/event-stream'],
      ['application/json, text/event-stream', 'text/event-stream'],
      ['*/*;q=0.1, text/event-stream;q=0.2', 'text/event-stream'],
      ['application/json, text/event-stream;q=0.1', 'application/json'],
      ['text/event-stream;q=0.9, */*', 'application/json'],
      ['text/event-stream;charset=utf-8;Q=0.000', 'application/json'],
      ['application/json;note="a,text/event-stream"', 'application/json'],
      ['text/event-streams', 'application/json'],
      ['text/*', 'application/json'],
    ]) {
      expect((await send(`${url}/users/7`, { headers: { accept } })).headers['content-type'], accept).toBe(type);
    }
  });
});

test.each(HOSTS)('204, 205 and 304 have no content, on %s', async (_name, host) => {
  const { url } = await host(({ id }) => reply('text', { status: Number(id), headers: { etag: '"1"' } }));
  for (const status of [204, 205, 304]) {
    const response = await send(`${url}/users/${status}`);
    expect(response).toMatchObject({ status, body: '', headers: { etag: '"1"' } });
    expect([response.headers['content-type'], response.headers['content-length'] ?? '0']).toEqual([undefined, '0']);
  }
});

describe('Vary', () => {
  const handler = () => reply('ok', { headers: { Vary: 'accept-language, accept' } });

  test.each(HOSTS)("names what chooses the response, and the worker's headers, on %s", async (_name, host) => {
    expect((await send(`${(await host(() => 'ok')).url}/users/7`)).headers.vary).toBe('Accept');
    const { url } = await host(handler, { async: true });
    const { headers } = await send(`${url}/users/7`, { headers: { prefer: 'respond-async' } });
    const events = await send(`${url}/users/7`, { headers: { accept: 'text/event-stream' } });
    expect([headers.vary, events.headers.vary]).toEqual(['Accept, Prefer', 'Accept, Prefer']);
    for (const path of ['/users/7', headers.location])
      expect((await send(url + path, { headers: { prefer: 'wait=20' } })).headers.vary).toBe(
        'Accept, Prefer, accept-language',
      );
  });

  test.each(EXPRESSES)('keeps what another middleware has set, on %s', async (_name, express) => {
    const cors = (_req, res, next) => next(void res.vary('Origin'));
    const { url } = await expressHost(express, [cors])(handler);
    expect((await send(`${url}/users/7`)).headers.vary).toBe('Origin, Accept, accept-language');
  });
});
