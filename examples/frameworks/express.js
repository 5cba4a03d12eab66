// GET /users/:id in Express. In production the worker would be a process of its own.
import express from 'express';
import { createBridge, createWorker, ReplyError } from 'stashbridge';
import { rpc } from 'stashbridge/express';

const url = process.env.AMQP_URL || 'memory://';
const port = Number(process.env.PORT || 3000);

const worker = createWorker({ url }).handle('users.get', ({ id }) => {
  if (id === 'nobody') throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
  return { id, name: 'Ada' };
});
await worker.start();
const bridge = createBridge({ url });

const app = express();
app.get('/users/:id', rpc(bridge, 'users.get', { input: 'fields' }));
const server = app.listen(port, '127.0.0.1', (error) => {
  if (error) throw error;
  console.log(`Listening on http://127.0.0.1:${server.address().port}`);
});
