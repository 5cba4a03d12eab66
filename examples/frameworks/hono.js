// GET /users/:id in Hono. In production the worker would be a process of its own.
import { serve } from '@hono/node-server';
import { Hono } from 'hono';
import { createBridge, createWorker, ReplyError } from 'stashbridge';
import { rpc } from 'stashbridge/fetch';

const url = process.env.AMQP_URL || 'memory://';
const port = Number(process.env.PORT || 3000);

const worker = createWorker({ url }).handle('users.get', ({ id }) => {
  if (id === 'nobody') throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
  return { id, name: 'Ada' };
});
await worker.start();
const bridge = createBridge({ url });

const getUser = rpc(bridge, 'users.get', { input: 'fields' });
const app = new Hono();
app.get('/users/:id', (c) => getUser(c.req.raw, { params: c.req.param() }));
serve({ fetch: app.fetch, port, hostname: '127.0.0.1' }, (address) => {
  console.log(`Listening on http://127.0.0.1:${address.port}`);
});
