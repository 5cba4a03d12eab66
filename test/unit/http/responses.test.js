import { reply } from 'stashbridge';
import { describe, expect, test } from 'vitest';
import { EXPRESSES, expressHost, HOSTS, send } from '../../support/http.js';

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

describe.each(HOSTS)('header values, on %s', (_name, host) => {
  const ENCODED = [
    [
      'content-disposition',
      'attachment; filename="résumé 城.html"',
      `attachment; filename="resume _.html"; filename*=UTF-8''r%C3%A9sum%C3%A9%20%E5%9F%8E.html`,
    ],
    ['content-disposition', 'inline; filename=é.pdf', `inline; filename=e.pdf; filename*=UTF-8''%C3%A9.pdf`],
    ['content-disposition', `attachment; filename*=UTF-8''城`, `attachment; filename*=UTF-8''%E5%9F%8E; filename=_`],
    ['content-disposition', 'attachment;filename="a b"', 'attachment;filename="a b"'],
    ['location', '/café/城?a=%20', '/caf%C3%A9/%E5%9F%8E?a=%20'],
    ['location', '/café', '/caf%C3%A9'],
    ['location', Buffer.from('/café').toString('latin1'), '/caf%C3%A9'],
    ['location', Buffer.from('/café'), '/caf%C3%A9'],
    [
      'link',
      '</城>; rel="next"; title="é, <b>", </b>; rel=prev',
      `</%E5%9F%8E>; rel="next"; title*=UTF-8''%C3%A9%2C%20%3Cb%3E, </b>; rel=prev`,
    ],
    ['etag', '"é"', '"é"'],
  ];

  test('text beyond ASCII is encoded', async () => {
    const { url, warnings } = await host(({ id }) => reply('ok', { headers: { [ENCODED[id][0]]: ENCODED[id][1] } }));
    for (const [index, [name, , sent]] of ENCODED.entries())
      expect((await send(`${url}/users/${index}`)).headers[name]).toBe(sent);
    expect(warnings()).toEqual([]);
  });

  test('a header that is left out is logged, without its value', async () => {
    const headers = {
      etag: 'secret城',
      location: '/secreté\r\na: b',
      link: { secret: 1 },
      'content-disposition': 'secret城',
      vary: 'secret@',
    };
    const { url, warnings } = await host(() => reply('ok', { headers }));
    const response = await send(`${url}/users/7`);
    expect(response.body).toBe('ok');
    expect(warnings().map((line) => JSON.parse(line).header)).toEqual(Object.keys(headers));
    expect(JSON.stringify([warnings(), response])).not.toContain('secret');
  });
});
