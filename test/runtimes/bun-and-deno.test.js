import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { amqpUrl, onRabbit, unique, workerOn } from '../support/fixtures.js';
import { ASYNC } from '../support/long-calls.js';
import { createApp, installed, post, recipe } from './app.js';

/** Install scripts are off, so a binary is taken from the package for this platform. */
const binary = (scope, path) =>
  readdirSync(installed(scope))
    .sort()
    .map((name) => installed(join(scope, name, path)))
    .find(existsSync);

/** Longer than Bun's idle timeout, with the 4 s by which that may be late. */
const QUIET = 14_500;

onRabbit("the manual's server", () => {
  test.for([
    ['Bun', binary('@oven', 'bin/bun'), '--no-install server.js', 3],
    ['Deno', binary('@deno', 'deno'), 'run --allow-net --allow-env --allow-read --allow-sys server.js', 1],
  ])(
    'on %s answers calls, polls and events, however quiet',
    { timeout: 90_000 },
    async ([name, command, args, comments]) => {
      const queue = unique();
      await workerOn(amqpUrl)
        .handle(queue, ({ ms }) => sleep(ms, { ms }), { concurrency: 10 })
        .start();
      const app = createApp(name, { 'server.js': recipe('Bun and Deno')['server.js'].replace('reports.build', queue) });
      const request = await app.serve(command, args.split(' '), {
        AMQP_URL: amqpUrl,
        DENO_DIR: join(app.cwd, 'cache'),
      });
      const json = async (path, init) => (await request(path, init)).json();

      expect(await json('/reports', post({ ms: 0 }))).toEqual({ ms: 0 });
      const slow = { ms: QUIET };
      const [called, polled, events] = await Promise.all([
        json('/reports', post(slow)),
        json('/reports', post(slow, ASYNC)).then(({ location }) => json(location, { headers: { prefer: 'wait=30' } })),
        request('/reports', post(slow, { accept: 'text/event-stream' })).then((response) => response.text()),
      ]);
      expect([called, polled]).toEqual([slow, slow]);
      expect(events).toContain(`data: {"ms":${QUIET}}\n\nevent: end`);
      expect(events.match(/: keep-alive/g).length).toBeGreaterThanOrEqual(comments);
    },
  );
});
