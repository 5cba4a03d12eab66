import { readFileSync } from 'node:fs';
import { ReplyError } from 'stashbridge';
import { expect, test } from 'vitest';
import { amqpUrl, launchNode, onRabbit, serve, unique, workerOn } from './support/fixtures.js';
import { CLI, configFile, postJson } from './support/gateway.js';
import { run } from './support/processes.js';

const cli = (args, options) => run(process.execPath, [CLI, ...args], options);

test('--version and --help', async () => {
  expect(await cli(['--version'])).toEqual({
    code: 0,
    stdout: `${JSON.parse(readFileSync('package.json')).version}\n`,
    stderr: '',
  });
  expect(await cli(['--help'])).toMatchObject({ code: 0, stdout: expect.stringMatching(/serve.*check.*call.*demo/s) });
  expect(await cli(['call', '-h'])).toMatchObject({ code: 0, stdout: expect.stringContaining('--url') });
});

test.each([
  [[], /expected a command/],
  [['serve'], /--config/],
  [['check', '--confg', 'x'], /--confg/],
  [['check', '--config', 'nowhere.yaml'], /^nowhere.yaml: cannot read/],
  [['call', 'q', '{id:7}'], /not valid JSON/],
  [['call', 'q', '1', '--timeout', 'soon'], /--timeout/],
  [['call', 'q', '1', '--url', 'nonsense'], /--url must look like/],
])('%j is a mistake: exit code 2', async (args, message) => {
  expect(await cli(args)).toEqual({ code: 2, stdout: '', stderr: expect.stringMatching(message) });
});

test('check needs no broker', async () => {
  const { code, stdout } = await cli(['check', '--config', 'examples/gateway.yaml']);
  expect([code, stdout]).toEqual([0, expect.stringContaining('GET /users/:id -> "users.get", 2000 ms')]);
});

test('serve exits 1 when its port is taken', async () => {
  const listen = new URL(await serve(() => {})).host;
  const config = configFile({ url: 'memory://', listen, routes: [{ method: 'GET', path: '/', target: 'q' }] });
  expect(await cli(['serve', '-c', config])).toMatchObject({ code: 1, stderr: expect.stringContaining('EADDRINUSE') });
});

test('demo runs by itself', async () => {
  const demo = launchNode([CLI, 'demo', '--listen', '0']);
  const [, url] = await demo.printed(/embedded bus, at (\S+)\. /);
  expect(await (await fetch(`${url}/users/7`)).json()).toEqual({ id: 7, name: 'Ada' });
  expect(await (await postJson(`${url}/echo`, [1])).json()).toEqual([1]);
  expect((await fetch(`${url}/broken`)).status).toBe(500);
  expect(await demo.stop('SIGINT')).toBe(0);
});

onRabbit('call', () => {
  test('prints the reply, from an argument or standard input, and exits 1 on a failure', async () => {
    const queue = unique();
    const handler = (body, { headers }) => {
      if (body === 'fail') throw new ReplyError('No', { status: 404, code: 'NOPE' });
      return { body, headers };
    };
    await workerOn(amqpUrl)
      .handle(queue, handler, { bindings: [{ exchange: 'amq.topic', routingKey: queue }] })
      .start();
    const call = (args, input) => cli(['call', queue, ...args, '--url', amqpUrl], { input });
    const printed = (value) => ({ code: 0, stdout: `${JSON.stringify(value)}\n`, stderr: '' });
    expect(await call(['{"id":7}', '-H', 'a: b:c'])).toEqual(printed({ body: { id: 7 }, headers: { a: 'b:c' } }));
    expect(await call(['-e', 'amq.topic'], Buffer.from('\ufeff[1]\r\n', 'utf16le'))).toEqual(
      printed({ body: [1], headers: {} }),
    );
    expect(await call(['fail'])).toEqual({ code: 1, stdout: '', stderr: expect.stringMatching(/REMOTE.*404 NOPE/) });
  });
});

test.each(['{"name":"Zoë"}\r\n', ' ["é"]', '"é"'])('call refuses %j saved as windows-1252', async (json) => {
  const result = await cli(['call', 'q', '--url', 'memory://'], { input: Buffer.from(json, 'latin1') });
  expect(result).toMatchObject({ code: 2, stderr: expect.stringMatching(/not valid UTF-8.*save it as UTF-8/) });
});
