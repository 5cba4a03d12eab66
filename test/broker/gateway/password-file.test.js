import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { amqpUrl, unique, workerOn } from '../../support/fixtures.js';
import { cli, configFile, folderWith, gatewayWith } from '../../support/gateway.js';

test.skipIf(!amqpUrl)('the gateway logs in with its passwordFile, and reads it again', async () => {
  const url = new URL(amqpUrl);
  const password = decodeURIComponent(url.password) || 'guest';
  url.username ||= 'guest';
  url.password = '';
  const target = unique();
  await workerOn(amqpUrl)
    .handle(target, () => 'ok')
    .start();
  const passwordFile = join(folderWith({ password: 'not-the-password' }), 'password');
  const gateway = await gatewayWith({ url: url.href, passwordFile, routes: [{ method: 'GET', path: '/a', target }] });
  await expect.poll(() => JSON.stringify(gateway.lines)).toMatch(/refused/i);

  writeFileSync(passwordFile, `${password}\n`);
  await expect.poll(async () => (await fetch(`${gateway.url}/a`)).text(), { timeout: 20_000 }).toBe('ok');
  expect(JSON.stringify(gateway.lines)).not.toContain('not-the-password');
});

test('call, ls and parked log in with the url and password file of a config', async () => {
  const url = new URL(amqpUrl);
  const password = decodeURIComponent(url.password) || 'guest';
  url.username ||= 'guest';
  url.password = 'not-the-password';
  const target = unique();
  await workerOn(amqpUrl)
    .handle(target, () => 'ok')
    .start();
  const routes = [{ method: 'GET', path: '/a', target }];
  const config = configFile({ url: url.href, passwordFile: 'password', routes }, { password });
  const commands = [['call', target, '1'], ['ls'], ['parked', target]];
  expect(await Promise.all(commands.map((args) => cli([...args, '--config', config])))).toEqual([
    { code: 0, stdout: expect.stringContaining('ok'), stderr: '' },
    { code: 0, stdout: expect.stringContaining(target), stderr: '' },
    { code: 0, stdout: expect.stringContaining('0 parked requests'), stderr: '' },
  ]);
});
