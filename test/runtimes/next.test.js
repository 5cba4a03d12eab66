import { PassThrough } from 'node:stream';
import { ReplyError } from 'stashbridge';
import { expect, test } from 'vitest';
import { amqpUrl, onRabbit, proxyTo, workerOn } from '../support/fixtures.js';
import { ASYNC, WAIT } from '../support/long-calls.js';
import { run } from '../support/processes.js';
import { createApp, installed, OFFLINE, post, recipe } from './app.js';

const NEXT = installed('next/dist/bin/next');
const ROUTE = 'app/reports/[kind]/route.js';
const files = {
  ...recipe('Next.js'),
  'next.config.js': `export default { turbopack: { root: ${JSON.stringify(import.meta.dirname)} } };`,
  'app/layout.js': 'export default ({ children }) => <html><body>{children}</body></html>;',
  'app/page.js': `
    import { BridgeError } from 'stashbridge';
    import { bridge } from '../lib/bridge.js';
    export const dynamic = 'force-dynamic';
    export default async function Page() {
      const error = await bridge.call('reports.build', { kind: 'missing' }).catch((error) => error);
      return <p>{\`recognised \${error instanceof BridgeError} \${error.status}\`}</p>;
    }`,
};

async function setUp(name) {
  const build = ({ kind }) => (kind === 'missing' ? new ReplyError('No such report', { status: 404 }) : { kind });
  await workerOn(amqpUrl).handle('reports.build', build).start();
  const opened = [];
  const { url } = await proxyTo(amqpUrl, {
    rewrite: () => new PassThrough().on('pipe', (socket) => opened.push(socket)),
  });
  return { app: createApp(name, files), opened, url };
}

async function checkPage(request) {
  expect(await (await request('/')).text()).toContain('recognised true 404');
}

async function checkRoutes(request) {
  expect(await (await request('/reports/daily', post({}))).json()).toEqual({ kind: 'daily' });
  expect((await request('/reports/missing', post({}))).status).toBe(404);
  const { location } = await (await request('/reports/long', post({}, ASYNC))).json();
  expect(await (await request(location, { headers: WAIT })).json()).toEqual({ kind: 'long' });
}

onRabbit("the manual's Next.js app", () => {
  test('works in production, whether a page or a route comes first', { timeout: 240_000 }, async () => {
    const { app, opened, url } = await setUp('next-start');
    const env = { ...OFFLINE, NODE_ENV: 'production', AMQP_URL: url };
    // Otherwise Next.js, and not the first request, would choose which bundle makes the bridge.
    app.write(
      'next.config.js',
      files['next.config.js'].replace('{', '{ experimental: { preloadEntriesOnStart: false },'),
    );
    const built = await run(process.execPath, [NEXT, 'build'], { cwd: app.cwd, env, timeout: 180_000 });
    expect(built.code, built.stdout + built.stderr).toBe(0);
    for (const checks of [
      [checkPage, checkRoutes],
      [checkRoutes, checkPage],
    ]) {
      opened.length = 0;
      const request = await app.serve(process.execPath, [NEXT, 'start', '-H', '127.0.0.1'], env);
      for (const check of checks) await check(request);
      expect(opened).toHaveLength(1);
    }
  });

  test('has working routes and one connection after ten saves', { timeout: 240_000 }, async () => {
    const { app, opened, url } = await setUp('next-dev');
    const env = { NODE_ENV: 'development', AMQP_URL: url };
    const request = await app.serve(process.execPath, [NEXT, 'dev', '-H', '127.0.0.1'], env);
    await checkPage(request);
    await checkRoutes(request);
    for (let save = 1; save <= 10; save++) {
      // Each file leaves a mark, which shows when its new text is in use.
      const file = save % 2 ? ROUTE : 'lib/bridge.js';
      const probe = file === ROUTE ? 'export const GET = () => Response.json(globalThis.saves);' : '';
      app.write(file, `${files[file]}\n(globalThis.saves ??= []).push(${save});\n${probe}`);
      await expect
        .poll(async () => (await request('/reports/any')).json(), { interval: 200, timeout: 60_000 })
        .toContain(save);
      await checkRoutes(request);
    }
    await checkPage(request);
    // Next.js also loads a dynamic route in short-lived processes, to look for its static paths.
    await expect.poll(() => opened.filter((socket) => !socket.destroyed).length).toBe(1);
  });
});
