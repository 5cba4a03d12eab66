import { expect, test } from 'vitest';
import { amqpUrl, bridgeOn, launchNode, onRabbit, rawChannel, unique } from '../../support/fixtures.js';

const SIGNALS = ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR2'];
const NO_LISTENERS = SIGNALS.map(() => 0);

/**
 * An app with one worker. It runs `before` at its start and `during` in the handler of a redelivered request, which
 * then waits for a call of 'release'. Any call is answered with the number of listeners for each signal.
 */
const sourceOf = (queue, { before = '', during = '' }) => `
  import { writeSync } from 'node:fs';
  import { createWorker } from 'stashbridge';

  const say = (line) => writeSync(1, line + '\\n');
  let release;
  const released = new Promise((resolve) => (release = resolve));
  ${before};
  const worker = createWorker({ url: ${JSON.stringify(amqpUrl)} });
  worker.handle(${JSON.stringify(queue)}, async (body, { redelivered }) => {
    if (body === 'release') release();
    if (!redelivered) return ${JSON.stringify(SIGNALS)}.map((signal) => process.listenerCount(signal));
    ${during};
    say('running');
    await released;
  });
  await worker.start();
`;

async function startApp(code = {}, { redelivery = true } = {}) {
  const queue = unique();
  const channel = await rawChannel();
  await channel.assertQueue(queue);
  if (redelivery) {
    channel.sendToQueue(queue, Buffer.from('{}'), { contentType: 'application/json', messageId: unique('message') });
    await expect.poll(() => channel.get(queue)).toBeTruthy();
  }
  await channel.close();
  const app = launchNode(['--input-type=module', '-e', sourceOf(queue, code)]);
  const bridge = bridgeOn(amqpUrl);
  return { app, call: (body = 'listeners') => bridge.call(queue, body) };
}

async function runningApp(code) {
  const started = await startApp(code);
  await started.app.printed(/running/);
  return started;
}

const timesHeard = ({ stdout }) => stdout.match(/^heard$/gm)?.length ?? 0;

onRabbit('while a redelivered request runs, an app', () => {
  test.each(SIGNALS)('without a listener dies of %s', async (signal) => {
    const { app } = await runningApp();
    expect(await app.stop(signal)).toBe(signal);
  });

  test('exits with code 1 after an uncaught error, and prints it', async () => {
    const { app } = await startApp({ during: `setImmediate(() => { throw new Error('of its ' + 'own'); })` });
    expect(await app.exited).toBe(1);
    expect(app.stderr).toContain('Error: of its own');
  });

  test.each([
    ['goes on', ''],
    ['returns', 'return'],
  ])('dies of a signal that arrives while the handler blocks, which then %s', async (_what, then) => {
    const block = 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100)';
    const { app } = await startApp({ during: `process.kill(process.pid, 'SIGTERM'); ${block}; ${then}` });
    expect(await app.exited).toBe('SIGTERM');
  });
});

for (const when of ['before', 'during']) {
  onRabbit(`an app that adds its own listener ${when} the run of a redelivered request`, () => {
    test('hears each signal once and lives on, with on()', async () => {
      const { app, call } = await runningApp({ [when]: `process.on('SIGTERM', () => say('heard'))` });
      for (const times of [1, 2]) {
        app.child.kill('SIGTERM');
        await expect.poll(() => timesHeard(app)).toBe(times);
        await call();
        expect(timesHeard(app)).toBe(times);
      }
    });

    test('lives through the first signal and dies of the second, with once()', async () => {
      const { app, call } = await runningApp({ [when]: `process.once('SIGTERM', () => say('heard'))` });
      app.child.kill('SIGTERM');
      await app.printed(/heard/);
      await call();
      expect([await app.stop('SIGTERM'), timesHeard(app)]).toEqual(['SIGTERM', 1]);
    });

    test.each(['on', 'once'])('closes its worker and exits with its own code, with %s()', async (method) => {
      const listener = `() => { say('heard'); worker.close({ grace: 0 }).then(() => process.exit(7)); }`;
      const { app } = await runningApp({ [when]: `process.${method}('SIGTERM', ${listener})` });
      expect([await app.stop('SIGTERM'), timesHeard(app)]).toEqual([7, 1]);
    });

    // This is what signal-exit does.
    test('dies of the signal, with a listener that raises it again only if it is the last one', async () => {
      const listener = `function last() {
        if (process.listenerCount('SIGTERM') > 1) return;
        process.off('SIGTERM', last);
        say('heard');
        process.kill(process.pid, 'SIGTERM');
      }`;
      const { app } = await runningApp({ [when]: `process.on('SIGTERM', ${listener})` });
      expect([await app.stop('SIGTERM'), timesHeard(app)]).toEqual(['SIGTERM', 1]);
    });
  });
}

onRabbit('a worker listens for no signal', () => {
  test('while it runs first deliveries', async () => {
    const { call } = await startApp({}, { redelivery: false });
    expect(await call()).toEqual(NO_LISTENERS);
  });

  test('once its redelivered request has ended', async () => {
    const { app, call } = await runningApp();
    await call('release');
    await expect.poll(() => call()).toEqual(NO_LISTENERS);
    expect(await app.stop('SIGTERM')).toBe('SIGTERM');
  });
});
