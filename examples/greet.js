// GET /greet/:userId, answered by a user-lookup worker. In production the worker would be a process of its own.
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { createBridge, createWorker, ReplyError } from 'stashbridge';
import { health, metrics, rpc } from 'stashbridge/express';

const url = process.env.AMQP_URL || 'memory://';
const users = new Map([
  ['1234', { name: 'Ada' }],
  ['5678', { name: 'Grace' }],
]);

const worker = createWorker({ url });
worker.handle('users.get', async ({ userId }, ctx) => {
  if (userId === 'slow') await sleep(60_000, null, { signal: ctx.signal });
  if (userId === 'broken') throw new ReplyError('The database is down', { status: 500, code: 'DATABASE_DOWN' });
  if (!users.has(userId)) throw new ReplyError('No such user', { status: 404, code: 'USER_NOT_FOUND' });
  return users.get(userId);
});
await worker.start();

const bridge = createBridge({ url, timeout: 1000, breaker: { volumeThreshold: 5, resetTimeout: 5000 } });
await bridge.ready();

const app = express();
app.get(
  '/greet/:userId',
  rpc(bridge, 'users.get', {
    input: 'fields',
    respond: (user, res) => res.type('text').send(`Hello ${user.name}`),
  }),
);
app.get('/metrics', metrics(bridge));
app.get('/health', health(bridge));

const server = app.listen(Number(process.env.PORT || 3000), '127.0.0.1', (error) => {
  if (error) {
    console.error(`Cannot listen: ${error.message}. Set PORT to a free port.`);
    process.exit(1);
  }
  const base = `http://127.0.0.1:${server.address().port}`;
  const where = process.env.AMQP_URL ? 'the broker at AMQP_URL' : 'the embedded bus (set AMQP_URL to use RabbitMQ)';
  console.log(`Listening on ${base}, running on ${where}. Try:

  # Hello Ada
  curl ${base}/greet/1234
  # 404, from the worker
  curl -i ${base}/greet/nobody
  # a timeout: 504 after one second
  curl -i ${base}/greet/slow
  # 500s, then an open breaker: 503 for five seconds
  curl -w '\\n' '${base}/greet/broken?try=[1-10]'
  # all of the above, counted
  curl ${base}/metrics
`);
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  process.on(signal, async () => {
    server.close();
    await bridge.close();
    await worker.close();
  });
}
