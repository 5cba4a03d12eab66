// A worker as a service of its own: with metrics, a health check and a clean shutdown.
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { createWorker, ReplyError, reply } from 'stashbridge';
import { health, metrics } from 'stashbridge/express';

const users = new Map([['7', { id: '7', name: 'Ada' }]]);
const worker = createWorker(); // connects to AMQP_URL

worker.handle('users.get', ({ id }) => {
  if (!users.has(String(id))) throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
  return users.get(String(id));
});

worker.handle('users.create', ({ name }, ctx) => {
  users.set(ctx.id, { id: ctx.id, name });
  return reply(users.get(ctx.id), { status: 201, headers: { location: `/users/${ctx.id}` } });
});

worker.handle('reports.build', async (_body, ctx) => {
  for (let percent = 0; percent < 100; percent += 20) {
    ctx.progress({ percent });
    await sleep(1000, null, { signal: ctx.signal });
  }
  return { users: users.size };
});

await worker.start();

const { HOST = '127.0.0.1', PORT = 9465 } = process.env;
const admin = express().get('/metrics', metrics(worker)).get('/readyz', health(worker)).listen(Number(PORT), HOST);
console.log('The worker has started');

process.on('SIGTERM', async () => {
  await worker.close();
  admin.close();
});
