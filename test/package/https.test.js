import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { get } from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { unique, workerOn } from '../support/fixtures.js';
import { folderWith, gatewayWith } from '../support/gateway.js';
import { findProgram, run } from '../support/processes.js';

test.skipIf(!findProgram('openssl'))('https serves routes over TLS, and leaves admin plain', async () => {
  const folder = folderWith();
  const args =
    'req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=t -addext subjectAltName=IP:127.0.0.1';
  await run('openssl', args.split(' '), { cwd: folder });
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(folder, name)));
  const bus = `memory://${unique()}`;
  await workerOn(bus)
    .handle('q', (_body, ctx) => ctx.http.ip)
    .start();
  const routes = [{ method: 'GET', path: '/ip', target: 'q' }];
  const config = { url: bus, admin: 0, https: { cert: 'cert.pem', key: 'key.pem' }, routes };
  const { url, adminUrl, close } = await gatewayWith(config, { 'cert.pem': cert, 'key.pem': key });

  const silent = connect(new URL(url).port, '127.0.0.1').resume();
  await once(silent, 'connect');
  const [response] = await once(get(`${url}/ip`, { ca: cert, agent: false }), 'response');
  expect(await text(response)).toBe('127.0.0.1');
  expect((await fetch(`${adminUrl}/healthz`)).status).toBe(200);
  // Closing also ends a connection that never began its handshake.
  await Promise.all([once(silent, 'close'), close()]);
});
