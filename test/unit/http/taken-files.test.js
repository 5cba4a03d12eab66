import express from 'express';
import { rpc } from 'stashbridge/express';
import { expect, test } from 'vitest';
import { pair, serve, unique } from '../../support/fixtures.js';

test.each([
  [415, 'says nothing of it', {}],
  [200, "has it under its field's name", { photo: 'aGk=' }],
  [200, 'says where it is stored', { stored: { at: '/uploads/3f9a' } }],
])('a form whose file a middleware has taken gets %i if the body %s', async (status, _name, body) => {
  const { bridge, queue } = await pair(`memory://${unique()}`, (message) => message);
  const takeFile = (req, _res, next) =>
    req.resume().on('end', () => {
      Object.assign(req, { body, files: { photo: [{ fieldname: 'photo', filename: '3f9a' }] } });
      next();
    });
  const base = await serve(express().post('/', takeFile, rpc(bridge, queue)));
  const form = new FormData();
  form.set('photo', new Blob(['hi']));
  expect((await fetch(base, { method: 'POST', body: form })).status).toBe(status);
});
