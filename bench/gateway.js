// The gateway's configs, what they need beside the broker, and the HTTP load.
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { freePort, isListening, launch, run, until } from '../test/support/processes.js';
import { echoBody } from './echo.js';

const USERS = 200;
const [ISSUER, AUDIENCE] = ['https://login.example.com', 'shop'];
const folder = mkdtempSync(join(tmpdir(), 'stashbridge-bench-'));
process.on('exit', () => rmSync(folder, { recursive: true }));

/** Starts Redis and a login provider, and writes a token for each user to a file. */
export async function startServices(programs) {
  const port = await freePort();
  const redis = launch('redis-server', ['--bind', '127.0.0.1', '--port', `${port}`, '--dir', folder, '--save', '']);
  programs.push(redis);
  await redis.printed(/Ready to accept connections/);

  const { publicKey, privateKey } = await generateKeyPair('RS256');
  const keySet = JSON.stringify({ keys: [{ ...(await exportJWK(publicKey)), kid: 'bench' }] });
  const provider = createServer((_req, res) => res.end(keySet)).listen(0, '127.0.0.1');
  await once(provider.unref(), 'listening');
  const tokenOf = (_, user) =>
    new SignJWT({ sub: `user-${user}`, iss: ISSUER, aud: AUDIENCE })
      .setProtectedHeader({ alg: 'RS256', kid: 'bench' })
      .setExpirationTime('2h')
      .sign(privateKey);
  const tokens = join(folder, 'tokens');
  writeFileSync(tokens, (await Promise.all(Array.from({ length: USERS }, tokenOf))).join('\n'));
  return { store: `redis://127.0.0.1:${port}`, jwks: `http://127.0.0.1:${provider.address().port}/`, tokens };
}

/** Each adds to the one before, up to the features of docs/production.md. The rate limit is too high to refuse anyone. */
export function gatewaySetups({ store, jwks, tokens }) {
  const plain = { log: { level: 'warn' } };
  const auth = { jwks, issuer: ISSUER, audience: AUDIENCE, requireExpiry: true };
  const [cors, rateLimit] = [{ origins: ['https://app.example.com'] }, { limit: 100_000, interval: '1s' }];
  const config = { ...plain, auth, store, cors, rateLimit, trustProxy: 1 };
  const schema = { type: 'object', properties: { id: { type: 'integer' }, text: { type: 'string' } } };
  const route = { input: 'fields', schema };
  return {
    plain: { config: plain },
    tokens: { config: { ...plain, auth }, tokens },
    production: { config, route, tokens },
    keys: { config, route: { ...route, idempotency: true }, tokens, keys: true },
  };
}

/** By default it writes a log line for every request; the lines go to /dev/null. */
export async function startGateway(programs, { url, queue }, { config, route, ...load } = {}) {
  const port = await freePort();
  const file = join(folder, `gateway-${port}.json`);
  const routes = [{ method: 'POST', path: '/echo', target: queue, ...route }];
  writeFileSync(file, JSON.stringify({ url, listen: port, routes, ...config }));
  const command = `exec "$0" dist/cli/main.js serve -c "$1" ${config?.log ? '' : '>/dev/null'}`;
  const program = launch('sh', ['-c', command, process.execPath, file]);
  programs.push(program);
  await until(() => isListening(port));
  return { base: `http://127.0.0.1:${port}`, program, ...load };
}

export async function wrk({ base, program, tokens, keys }, seconds) {
  // On a slow machine, a server that is still cold can take longer than wrk's default of 2 s.
  const args = ['-t1', '-c64', '-T10s', `-d${seconds}s`, '-s', 'bench/wrk.lua', `${base}/echo`];
  const env = { BODY: JSON.stringify(echoBody(0)), TOKENS: tokens, KEYS: keys && crypto.randomUUID() };
  const { stdout, stderr } = await run('wrk', args, { env, timeout: seconds * 1000 + 20_000 });
  const { failed, ...figures } = JSON.parse(/^\{.*\}$/m.exec(stdout)?.[0] ?? '{}');
  if (failed !== 0) throw new Error(`Not every response was right:\n${stdout}${stderr}`);
  // A gateway that gives up on Redis still answers, and would seem faster.
  if (program?.stdout.includes('counts for itself')) throw new Error(`Redis was not used:\n${program.stdout}`);
  return figures;
}
