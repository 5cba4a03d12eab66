import { createHmac } from 'node:crypto';
import { text } from 'node:stream/consumers';
import express from 'express';
import { describe, expect, test } from 'vitest';
import { pair, unique } from '../../support/fixtures.js';
import { FRAMEWORKS } from '../../support/frameworks.js';
import { expressHost, gatewayHost } from '../../support/http.js';

const FORM = 'application/x-www-form-urlencoded';
const post = (body, type) => ({ method: 'POST', body, headers: { 'content-type': type } });

test.each(['\uFEFFa=1&a=2', '%EF%BB%BFa=1&a=2'])(
  'the byte-order mark of the form %j is no part of a name',
  async (form) => {
    const { url } = await gatewayHost((body) => body, { input: 'fields' });
    expect(await (await fetch(`${url}/users/7`, post(form, FORM))).json()).toEqual({ a: ['1', '2'], id: '7' });
  },
);

test('a byte-order mark neither spoils a multipart form nor hides a name from the check of the path', async () => {
  const [fields, plain] = [await gatewayHost((body) => body, { input: 'fields' }), await gatewayHost(() => 'done')];
  const form = '\uFEFF--b\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n--b--\r\n';
  const response = await fetch(`${fields.url}/users/7`, post(form, 'multipart/form-data; boundary=b'));
  expect(await response.json()).toEqual({ a: '1', id: '7' });
  expect((await fetch(`${plain.url}/users/7`, { ...post('\uFEFFid=8', FORM), method: 'DELETE' })).status).toBe(400);
});

test.each([
  [{ file: {} }, 415, /file.*middleware/],
  [{ files: [{}] }, 415, /file.*middleware/],
  [{ files: { photo: [{}] } }, 415, /file.*middleware/],
  [{ files: [] }, 200, /"name":"cat"/],
])('a form that an upload middleware leaves with %j gets a %i', async (found, status, answer) => {
  const upload = (req, _res, next) =>
    text(req).then(() => next(void Object.assign(req, { body: { name: 'cat' } }, found)));
  const { url } = await expressHost(express, [upload])((body) => body, { input: 'body' });
  const response = await fetch(`${url}/users/7`, post('the form', 'multipart/form-data; boundary=b'));
  expect([response.status, await response.text()]).toEqual([status, expect.stringMatching(answer)]);
});

describe("a worker can check a webhook's signature", () => {
  const sign = (bytes) => createHmac('sha256', 'secret').update(bytes).digest('hex');
  const check = (_body, ctx) => sign(ctx.rawBody) === ctx.headers['x-signature'];
  const options = { input: 'body', requestHeaders: ['x-signature'] };
  const JSON_BODY = ['{\n  "b": 1.0,\n  "a": "\\u00e9\\/é",\n  "2": 0\n}\n', 'application/json; charset=utf-8'];
  const BODIES = [
    JSON_BODY,
    ['b=%7e+x&a=1', FORM],
    ['<a> é </a>\r\n', 'text/xml'],
    [' é\r\n', 'text/plain'],
    [Buffer.from([0, 255]), 'application/octet-stream'],
  ];
  const keepBytes = express.json({ verify: (req, _res, rawBody) => Object.assign(req, { rawBody }) });

  async function expectSigned(ask) {
    for (const [body, type] of BODIES) {
      const response = await ask('/users/7', {
        method: 'POST',
        body,
        headers: { 'content-type': type, 'x-signature': sign(body) },
      });
      expect(await response.json(), type).toBe(true);
    }
  }

  test.each(Object.keys(FRAMEWORKS))('behind %s', async (name) => {
    const { bridge, queue } = await pair(`memory://${unique()}`, check);
    await expectSigned(await FRAMEWORKS[name](bridge, queue, options));
  });

  test.each([
    ['the gateway', (...route) => gatewayHost(...route)],
    ['a parser that keeps req.rawBody', expressHost(express, [keepBytes])],
  ])('behind %s', async (_title, host) => {
    const { url } = await host(check, options);
    await expectSigned((path, init) => fetch(url + path, init));
  });

  test('but a body that the app has changed is sent as the app left it', async () => {
    const redact = (req, _res, next) => next(void Object.assign(req.body, { a: null }));
    const { url } = await expressHost(express, [keepBytes, redact])((body) => body, options);
    expect(await (await fetch(`${url}/users/7`, post(...JSON_BODY))).json()).toEqual({ 2: 0, a: null, b: 1 });
  });
});

test.each([
  [
    '--b\r\nContent-Disposition: form-data; name="id"\r\n\r\n8 --b\r\n--b--\r\n',
    'multipart/form-data; boundary=b',
    400,
  ],
  ['x=%ff&%69d=8', FORM, 400],
  ['%69d=8', `${FORM}; charset=unknown`, 400],
  [Buffer.from('%69d=8', 'utf16le'), `${FORM}; charset=ucs-2`, 400],
  ['x=%ff&id=%E6%97%A5', FORM, 200],
  ['id=%93%FA', `${FORM}; charset=shift_jis`, 200],
])('the check of the path reads what it can of the form %j, as %s', async (form, type, status) => {
  const { url } = await gatewayHost(() => 'done');
  expect((await fetch(`${url}/users/日`, { ...post(form, type), method: 'DELETE' })).status).toBe(status);
});
