import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { amqpUrl, onRabbit, serve, unique } from '../support/fixtures.js';
import { available, findProgram, launch, run } from '../support/processes.js';
import { createApp, installed, post, recipe, snippet } from './app.js';
import { datadog, newRelic, sentry } from './collectors.js';

/** dd-trace 6 and newrelic 14 need Node 22 or later, so the agents run under the Node package for this platform. */
const NODE = readdirSync(installed(''))
  .filter((name) => name.startsWith('node-') && name.endsWith(`${process.platform}-${process.arch}`))
  .map((name) => installed(`${name}/bin/node`))
  .find(existsSync);

const USERS = ['ada', 'bob', 'eve'];

/** An environment without the developer's own agent settings and proxies, in which only `addresses` can be reached. */
function confinedTo(...addresses) {
  const inherited = Object.keys(process.env).filter((name) => /^_?(DD|NEW_RELIC|SENTRY|OTEL)_|proxy/i.test(name));
  return {
    ...Object.fromEntries(inherited.map((name) => [name, undefined])),
    // New Relic's loader calls `module.register()`, for which Node 26 prints DEP0205.
    NODE_OPTIONS: `--disable-warning=DEP0205 --require ${JSON.stringify(join(import.meta.dirname, 'only-allowed.cjs'))}`,
    ALLOWED_ADDRESSES: addresses.join(),
  };
}

const API = `
  import express from 'express';
  import { createBridge } from 'stashbridge';
  const bridge = createBridge({ url: process.env.AMQP_URL, timeout: 30_000, logger: false });
  async function read(items) {
    for await (const item of items);
  }
  const server = express()
    .post('/:kind', express.json(), async ({ params, body }, response) => {
      const caller = new AbortController();
      const options = body.abort && { signal: caller.signal, onProgress: () => caller.abort() };
      const args = [process.env.QUEUE + params.kind, body, options];
      const ended = body.stream ? read(bridge.stream(...args)) : bridge.call(...args);
      response.json(await ended.then(() => 'ok', (error) => error.code));
    })
    .listen(0, '127.0.0.1', () => console.log('started', server.address().port));`;

/** `everyone()` resolves when the requests of all the users are running at once. */
const workerWith = (setUp) => `
  import { createWorker } from 'stashbridge';
  const worker = createWorker({ url: process.env.AMQP_URL, logger: false });
  const handle = (kind, handler) => worker.handle(process.env.QUEUE + kind, handler, { concurrency: 10 });
  const waiting = [];
  const everyone = () =>
    new Promise((resolve) => {
      if (waiting.push(resolve) === ${USERS.length}) for (const resume of waiting.splice(0)) resume();
    });
  handle('answers', everyone);
  ${setUp}
  await worker.start();
  console.log('started');`;

/** Starts an API and a worker with the files and the command that the manual gives under `heading`. */
async function startTraced(heading, collector, setUp = '') {
  const { cwd } = createApp(unique('traced'), {
    ...recipe(heading, 'tracing'),
    'api.js': API,
    'worker.js': workerWith(setUp),
  });
  const [, variables, args] = /^(.*)node (.*) app\.js\n$/s.exec(snippet('tracing', heading, 'sh'));
  const env = {
    ...confinedTo(collector.address, new URL(amqpUrl).host),
    ...collector.env,
    ...Object.fromEntries([...variables.matchAll(/(\w+)=(\S+)/g)].map((match) => match.slice(1))),
    AMQP_URL: amqpUrl,
    QUEUE: unique(),
  };
  const programs = ['api.js', 'worker.js'].map((file) => launch(NODE, [...args.split(' '), file], { cwd, env }));
  onTestFinished(async () => {
    await Promise.all(programs.map((program) => program.stop()));
    // Both an agent's warnings and the refusals of only-allowed.cjs would be printed here.
    expect(programs.map(({ stdout, stderr }) => stdout.replace(/^started.*\n/, '') + stderr)).toEqual(['', '']);
  });
  const [[, port]] = await Promise.all(programs.map((program) => program.printed(/started ?(\d*)\n/, 60_000)));
  await collector.ready?.();
  const call = async (kind, body) => (await fetch(`http://127.0.0.1:${port}/${kind}`, post(body))).json();
  return { call, callForAll: (kind, body) => Promise.all(USERS.map((user) => call(kind, { user, ...body }))) };
}

onRabbit("the manual's recipe", () => {
  test.for([
    ['Datadog', datadog, /^process /, /^send /],
    ['New Relic', newRelic, /^OtherTransaction\/Message\//, /^MessageBroker\/.*\/Produce\//],
    ['Sentry', sentry, /^process /, /^send /],
  ])(
    "for %s puts each worker's span in the trace of its caller",
    { timeout: 120_000 },
    async ([heading, startCollector, processing, sending], { skip }) => {
      skip(startCollector === newRelic && !available(findProgram('openssl'), 'a certificate', 'openssl'));
      const collector = await startCollector();
      const { callForAll } = await startTraced(heading, collector);
      expect(await callForAll('answers')).toEqual(USERS.map(() => 'ok'));

      const { spans } = collector;
      function lineage(span) {
        const parent = spans.find(({ id, trace }) => id === span.parent && trace === span.trace);
        return [span.name, ...(parent ? lineage(parent) : [])];
      }
      const processed = () => spans.filter(({ name }) => processing.test(name));
      await expect
        .poll(() => processed().map((span) => ({ parent: lineage(span)[1], root: lineage(span).at(-1) })))
        .toEqual(USERS.map(() => ({ parent: expect.stringMatching(sending), root: expect.stringContaining('POST') })));
      expect(new Set(processed().map(({ trace }) => trace)).size).toBe(USERS.length);
    },
  );

  test('for Sentry reports each throw once, with its own user and trace', { timeout: 120_000 }, async () => {
    const collector = await sentry();
    const { call, callForAll } = await startTraced(
      'Sentry',
      collector,
      `import * as Sentry from '@sentry/node';
      import { reply, ReplyError } from 'stashbridge';
      import { reportErrors } from './report-errors.js';
      worker.use(reportErrors);
      async function fail({ user, stream }, ctx) {
        Sentry.setUser({ id: user });
        await everyone();
        throw new Error([user, ctx.target.replace(process.env.QUEUE, ''), Boolean(stream)].join(' '));
      }
      async function* generate(body, ctx) {
        yield 1;
        await fail(body, ctx);
      }
      handle('throws', fail);
      handle('returns', (body, ctx) => fail(body, ctx).catch((error) => error));
      handle('generates', generate);
      handle('replies', (body, ctx) => reply(generate(body, ctx), { status: 201 }));
      handle('refuses', () => Promise.reject(new ReplyError('No such user', { status: 404 })));
      const aborted = Promise.withResolvers();
      handle('outlasts', async (_body, { signal, progress }) => {
        signal.addEventListener('abort', aborted.resolve);
        progress('running');
        await aborted.promise;
        throw signal.reason;
      });
      handle('flushes', () => aborted.promise.then(() => new Promise(setImmediate)).then(() => Sentry.flush()));`,
    );
    const cases = [
      ['throws', false],
      ['returns', false],
      ['generates', true],
      ['generates', false],
      ['replies', false],
    ];
    for (const [kind, stream] of cases) expect(await callForAll(kind, { stream })).toEqual(USERS.map(() => 'REMOTE'));
    expect(await call('refuses', {})).toBe('REMOTE');
    expect(await call('outlasts', { abort: true })).toBe('ABORTED');
    expect(await call('flushes', {})).toBe('ok');

    const { errors, spans } = collector;
    expect(errors.map(({ message, user }) => `${message}, blamed on ${user}`).sort()).toEqual(
      cases.flatMap((parts) => USERS.map((user) => `${user} ${parts.join(' ')}, blamed on ${user}`)).sort(),
    );
    const traces = errors.map(({ trace }) => trace);
    expect(new Set(traces).size).toBe(errors.length);
    await expect
      .poll(() => spans.filter(({ name }) => name.startsWith('POST')).map(({ trace }) => trace))
      .toEqual(expect.arrayContaining(traces));
  });
});

test('a confined process reaches only the addresses that it is allowed, and prints each refusal', async () => {
  const [allowed, other] = await Promise.all(
    [1, 2].map(async () => new URL(await serve((_, res) => res.end('reached')))),
  );
  const script = `
    import { createSocket } from 'node:dgram';
    for (const url of ['${allowed}', '${other}'])
      console.log(await fetch(url).then((response) => response.text(), () => 'failed'));
    try {
      createSocket('udp4').unref().send('', ${other.port}, '127.0.0.1');
    } catch {}`;
  expect(await run(NODE, ['--input-type=module', '-e', script], { env: confinedTo(allowed.host) })).toEqual({
    code: 0,
    stdout: 'reached\nfailed\n',
    stderr: `REFUSED a connection to ${other.host}\nREFUSED a datagram\n`,
  });
});
