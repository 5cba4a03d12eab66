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
