import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { launchNode, serve } from '../support/fixtures.js';
import { CLI, cli, configFile, postJson } from '../support/gateway.js';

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
  [['ls', '--json', '--asyncapi'], /not both/],
  [['ls', '--url', 'memory://', '--config', 'a.yaml'], /--url or --config, not both/],
  [['parked', 'q', '--config', 'nowhere.yaml'], /^nowhere.yaml: cannot read/],
  [['ls', '--timeout', 'soon'], /--timeout/],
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

test.each([
  [{ url: 'amqp://localhost?auth_mechanism=external' }, /gateway.yaml:1.*url: .*must begin with amqps/],
  [{ url: 'amqps://localhost?auth_mechanism=external' }, /url: .*needs a cert and a key/],
])('check refuses the certificate login of %j', async (login, message) => {
  const config = configFile({ ...login, routes: [{ method: 'GET', path: '/', target: 'q' }] });
  expect(await cli(['check', '-c', config])).toEqual({ code: 2, stdout: '', stderr: expect.stringMatching(message) });
});

test('check and serve warn about a bare number that was meant as seconds, and go on', async () => {
  const routes = [{ method: 'GET', path: '/', target: 'q' }];
  const config = configFile({ url: 'memory://', listen: 0, rateLimit: { limit: 5, interval: 60 }, routes });
  const warning = /rateLimit.interval: 60 means 60 ms/;
  expect(await cli(['check', '-c', config])).toMatchObject({ code: 0, stderr: expect.stringMatching(warning) });
  const gateway = launchNode([CLI, 'serve', '-c', config]);
  await gateway.printed(warning);
  await gateway.printed(/listening/);
  expect(await gateway.stop('SIGTERM')).toBe(0);
});

test('demo says what to do when its port is taken', async () => {
  const listen = new URL(await serve(() => {})).host;
  const stderr = expect.stringMatching(/EADDRINUSE.*Set PORT or --listen/);
  expect(await cli(['demo', '--listen', listen])).toMatchObject({ code: 1, stderr });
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

test.each(['{"name":"Zoë"}\r\n', ' ["é"]', '"é"'])('call refuses %j saved as windows-1252', async (json) => {
  const result = await cli(['call', 'q', '--url', 'memory://'], { input: Buffer.from(json, 'latin1') });
  expect(result).toMatchObject({ code: 2, stderr: expect.stringMatching(/not valid UTF-8.*save it as UTF-8/) });
});
