// GET /users/:id in Fastify. In production the worker would be a process of its own.
import Fastify from 'fastify';
import { createBridge, createWorker, ReplyError } from 'stashbridge';
import { rpc } from 'stashbridge/fastify';

const url = process.env.AMQP_URL || 'memory://';
const port = Number(process.env.PORT || 3000);

const worker = createWorker({ url }).handle('users.get', ({ id }) => {
  if (id === 'nobody') throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
  return { id, name: 'Ada' };
});
await worker.start();
const bridge = createBridge({ url });

const app = Fastify();
app.get('/users/:id', rpc(bridge, 'users.get', { input: 'fields' }));
console.log(`Listening on ${await app.listen({ port, host: '127.0.0.1' })}`);
