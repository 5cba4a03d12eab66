import { parse } from 'node:querystring';
import { gzipSync } from 'node:zlib';
import { rpc } from 'stashbridge/express';
import { describe, expect, test } from 'vitest';
import { pair, serve } from '../../support/fixtures.js';
import { EXPRESSES, gatewayHost, HOSTS, send } from '../../support/http.js';

const JSON_TYPE = 'application/json';
const FORM = 'application/x-www-form-urlencoded';
const typed = (type, body, method) => ({ method, body, headers: type ? { 'content-type': type } : {} });
const part = (id) => `--b\r\nContent-Disposition: form-data; name="id"\r\n\r\n${id}\r\n--b--\r\n`;

describe.each(HOSTS)('a body and the path, on %s', (name, host) => {
  const bodiesFor = (id) => [
    [JSON_TYPE, `{"id":"${id}"}`],
    [JSON_TYPE, ` { "a": {"id": 1, "b": "},\\""}, "\\u0069d" : ${id}.0 }`],
    [JSON_TYPE, `{"id":7,"id":${id}}`],
    ['application/vnd.api+json', `\ufeff{"id":${id},"id":7}`],
    [`${JSON_TYPE}; charset=utf-16le`, Buffer.from(`{"id":${id}}`, 'utf16le')],
    ['text/plain', `{"id":${id}}`],
    [undefined, `{"id":${id}}`],
    [undefined, Buffer.from(`{"id":${id}}`, 'utf16le')],
    [FORM, `%69d=${id}`],
    [FORM, `id=7&id=${id}&id=7`],
    [FORM, `id[]=${id}`],
    ['multipart/form-data; boundary=b', part(id)],
  ];

  test.each(['GET', 'HEAD', 'DELETE'])('%s is refused when they differ, and served when they agree', async (method) => {
    let runs = 0;
    const { url } = await host(() => ++runs);
    for (const [id, status] of [
      [8, 400],
      [7, 200],
    ]) {
      expect(runs).toBe(0);
      for (const [type, body] of bodiesFor(id)) {
        const response = await send(`${url}/users/7`, typed(type, body, method));
        expect(response.status, `${type} ${body}`).toBe(status);
      }
    }
  });

  test('odd values, compression and wildcards are compared too', async () => {
    const { url } = await host(() => 'ok');
    const statusOf = async (path, body) => (await send(url + path, typed(JSON_TYPE, JSON.stringify(body)))).status;
    for (const id of [null, [], [7, 8], { $ne: 7 }, '07']) expect(await statusOf('/users/7', { id })).toBe(400);
    expect(await statusOf('/users/7', { other: 8 })).toBe(200);
    expect(await statusOf('/files/a/b', { rest: 'a/b' })).toBe(200);
    expect(await statusOf('/files/a/b', { rest: ['a', 'c'] })).toBe(400);
    if (!name.includes('4')) expect(await statusOf('/files/a/b', { rest: ['a', 'b'] })).toBe(200);
    const headers = { 'content-type': JSON_TYPE, 'content-encoding': 'gzip' };
    expect((await send(`${url}/users/7`, { headers, body: gzipSync('{"id":8}') })).body).toMatch(
      /path parameter \\"id/,
    );
    expect((await send(`${url}/users/%C3%A9`, typed(`${FORM}; charset=utf-8`, 'id=%C3%A9'))).status).toBe(200);
  });

  test('POST passes the body on, with one warning', async () => {
    const { url, warnings } = await host((body) => body);
    await send(`${url}/users/7`, typed(JSON_TYPE, '{"id":7}', 'POST'));
    expect(warnings()).toEqual([]);
    for (const body of ['{"id":"secret"}', '{"id":9}'])
      expect((await send(`${url}/users/7`, typed(JSON_TYPE, body, 'POST'))).body).toBe(body);
    expect(warnings()).toEqual([expect.stringContaining('contradicts the path parameter')]);
    expect(warnings()[0]).not.toContain('secret');
  });
});

test.each(HOSTS.slice(0, -1))(
  'with request, only a contradiction that reaches the message counts, on %s',
  async (_name, host) => {
    const ask = async (request) =>
      send(`${(await host((body) => body, { request })).url}/users/7`, typed(JSON_TYPE, '{"id":8}'));
    expect((await ask((req) => ({ ...req.body, ...req.params }))).body).toBe('{"id":"7"}');
    expect((await ask((req) => ({ ...req.params, ...req.body }))).status).toBe(400);
  },
);

describe('a long query', () => {
  const queryOf = (count) => Array.from({ length: count }, (_, n) => `v=${n}`).join('&');
  const count = ({ v }) => Object.keys(v).length;

  test('is whole in the gateway', async () => {
    const { url } = await gatewayHost(count);
    expect((await send(`${url}/users/7?${queryOf(1200)}`)).body).toBe('1200');
    expect((await send(`${url}/users/7?${'&'.repeat(1200)}v=1&v=2`)).body).toBe('2');
  });

  test.each(EXPRESSES)('is whole or refused on %s', async (_name, express) => {
    const { bridge, queue } = await pair('memory://', count);
    const appWith = (parser) => serve(express().set('query parser', parser).get('/', rpc(bridge, queue)));
    for (const parser of ['simple', 'extended', (text) => parse(text)]) {
      const url = await appWith(parser);
      expect((await send(`${url}/?${queryOf(1000)}`)).body).toBe('1000');
      for (const query of [queryOf(1001), queryOf(1200), `${'&'.repeat(1200)}v=1`]) {
        expect(await send(`${url}/?${query}`)).toMatchObject({
          status: 400,
          body: expect.stringContaining('1000 values'),
        });
      }
    }
    const unlimited = await appWith((text) => parse(text, '&', '=', { maxKeys: 0 }));
    expect((await send(`${unlimited}/?${queryOf(1200)}`)).body).toBe('1200');
  });
});
