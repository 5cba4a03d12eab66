import express from 'express';
import { Hono } from 'hono';
import { ReplyError } from 'stashbridge';
import { problem as expressProblem } from 'stashbridge/express';
import { problem as fastifyProblem } from 'stashbridge/fastify';
import { problem } from 'stashbridge/fetch';
import { expect, test } from 'vitest';
import { pair, serve, unique } from '../../support/fixtures.js';
import { listen, newFastify } from '../../support/frameworks.js';

const apps = {
  async Express(route) {
    const app = express().get('/:kind', async (req, res) => res.json(await route(req.params.kind)));
    const url = await serve(app.use(expressProblem));
    return (path) => fetch(url + path);
  },
  Fastify: (route) =>
    listen(
      newFastify()
        .setErrorHandler(fastifyProblem)
        .get('/:kind', (req) => route(req.params.kind)),
    ),
  Hono(route) {
    const app = new Hono().get('/:kind', (c) => route(c.req.param('kind')));
    return app.onError((error, c) => problem(error) ?? c.text(error.message, 500)).request;
  },
};

test.each(Object.keys(apps))("problem answers a failed call in an app's own %s route", async (name) => {
  const { bridge, queue } = await pair(`memory://${unique()}`, () => {
    throw new ReplyError('No such user', { status: 404, headers: { 'cache-control': 'no-store', 'x-secret': '1' } });
  });
  const ask = await apps[name](async (kind) => {
    if (kind === 'bug') throw new Error('a bug');
    return bridge.call(kind === 'user' ? queue : 'private.queue', {});
  });
  const refused = await ask('/user');
  expect(await refused.json()).toMatchObject({ status: 404, detail: 'No such user' });
  expect([
    refused.status,
    ...['content-type', 'cache-control', 'x-secret'].map((each) => refused.headers.get(each)),
  ]).toEqual([404, 'application/problem+json', 'no-store', null]);
  const unrouted = await (await ask('/missing')).text();
  expect(unrouted).toContain('NO_ROUTE');
  expect(unrouted).not.toContain('private.queue');
  const bug = await ask('/bug');
  expect([bug.status, await bug.text()]).toEqual([500, expect.stringContaining('a bug')]);
});

test("in Express, problem drops the headers that described the route's own content", async () => {
  const app = express().get('/', (_req, res) => {
    res.attachment('a.csv').set({ 'content-length': '2', 'content-security-policy': 'none' });
    throw new ReplyError('No such report', { status: 404 });
  });
  const response = await fetch(await serve(app.use(expressProblem)));
  expect((await response.json()).detail).toBe('No such report');
  expect(['disposition', 'security-policy'].map((name) => response.headers.get(`content-${name}`))).toEqual([
    null,
    'none',
  ]);
});

test('so does problem in Fastify', async () => {
  const app = newFastify().setErrorHandler(fastifyProblem);
  app.get('/', (_req, res) => {
    res.header('content-disposition', 'attachment');
    throw new ReplyError('No such report', { status: 404 });
  });
  const response = await (await listen(app))('/');
  expect([response.status, response.headers.get('content-disposition')]).toEqual([404, null]);
});
