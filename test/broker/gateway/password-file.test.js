import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { amqpUrl, unique, workerOn } from '../../support/fixtures.js';
import { folderWith, gatewayWith } from '../../support/gateway.js';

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
