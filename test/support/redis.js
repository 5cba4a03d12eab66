import { onTestFinished } from 'vitest';
import { folderWith } from './gateway.js';
import { available, findProgram, freePort, launch } from './processes.js';

export const hasRedis = available(findProgram('redis-server'), 'Redis', 'redis-server');

/** A private Redis until the test ends. It keeps its data across `kill` and `start`. `more` are arguments. */
export async function startRedis(...more) {
  const port = await freePort();
  const args = ['--bind', '127.0.0.1', '--port', `${port}`, '--dir', folderWith(), '--appendonly', 'yes', '--save', ''];
  let server;
  const redis = {
    url: `redis://127.0.0.1:${port}`,
    port,
    async start() {
      server = launch('redis-server', [...args, ...more]);
      await server.printed(/Ready to accept connections/);
    },
    kill: () => server.stop('SIGTERM'),
  };
  onTestFinished(() => server.stop());
  await redis.start();
  return redis;
}
