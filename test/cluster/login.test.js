import { createHmac, randomUUID } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { toLogger } from '../../src/base/log.js';
import { credentialsFromFile } from '../../src/gateway/password-file.js';
import { ConfirmChannel } from '../../src/transport/confirm-channel.js';
import { Link } from '../../src/transport/link.js';
import { Liveness } from '../../src/worker/recovery/liveness.js';
import { bridgeOn, failure, never, next, pair, recordingLogger, unique } from '../support/fixtures.js';
import { folderWith, gatewayWith, postJson } from '../support/gateway.js';
import { findProgram, freePort, isListening, run, until } from '../support/processes.js';
import { hasLocalRabbit, startCluster } from '../support/rabbitmq.js';

const SIGNING_KEY = randomUUID();
const echo = (body) => body;
const base64 = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

function token(seconds, key = SIGNING_KEY) {
  const exp = Math.ceil(Date.now() / 1000) + seconds;
  const scope = ['configure', 'read', 'write'].map((permission) => `rabbitmq.${permission}:*/*`);
  const claims = { sub: 'service', aud: ['rabbitmq'], jti: randomUUID(), exp, scope };
  const signed = `${base64({ alg: 'HS256', typ: 'JWT', kid: 'test' })}.${base64(claims)}`;
  const password = `${signed}.${createHmac('sha256', key).update(signed).digest('base64url')}`;
  return { username: '', password, expiresAt: exp * 1000 };
}

/** A `credentials` function that takes these steps in turn, and then repeats the last. */
const inTurn = (...steps) => vi.fn(async () => (steps.length > 1 ? steps.shift() : steps[0])());

function disconnectsOf(...peers) {
  const reasons = [];
  for (const peer of peers) peer.on('disconnect', ({ error }) => reasons.push(error.message));
  return reasons;
}

describe.skipIf(!hasLocalRabbit || !findProgram('openssl'))("logging in over the broker's TLS listener", () => {
  let node, folder, url, external, tls;
  const file = (name) => join(folder, name);
  const certificate = (name) => ({
    ...tls,
    cert: readFileSync(file(`${name}.pem`)),
    key: readFileSync(file(`${name}.key`)),
  });
  /** The broker caches permissions for each channel, so only a new one shows that the token is still good. */
  const declare = (link) => link.withChannel((channel) => channel.declareQueue(unique(), { exclusive: true }));

  async function linkWith(credentials) {
    const link = new Link({ url, tls, credentials }, toLogger(false));
    onTestFinished(() => link.close(Promise.resolve()));
    await link.start();
    return link;
  }

  beforeAll(async () => {
    folder = mkdtempSync(join(tmpdir(), 'stashbridge-login-'));
    const signed = '-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1';
    for (const [name, more] of Object.entries({ ca: '', forged: '', server: signed, guest: signed, nobody: signed })) {
      const args = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout ${name}.key -out ${name}.pem -subj /CN=${name} ${more}`;
      expect(await run('openssl', args.trim().split(' '), { cwd: folder })).toMatchObject({ code: 0 });
    }
    const port = await freePort();
    const key = `#{<<"kty">> => <<"oct">>, <<"alg">> => <<"HS256">>, <<"k">> => <<"${Buffer.from(SIGNING_KEY).toString('base64url')}">>}`;
    [node] = await startCluster(1, {
      plugins: ['rabbitmq_auth_mechanism_ssl', 'rabbitmq_auth_backend_oauth2'],
      settings: [
        `listeners.ssl.1 = 127.0.0.1:${port}`,
        `ssl_options.cacertfile = ${file('ca.pem')}`,
        `ssl_options.certfile = ${file('server.pem')}`,
        `ssl_options.keyfile = ${file('server.key')}`,
        'ssl_options.verify = verify_peer',
        'ssl_options.fail_if_no_peer_cert = false',
        'ssl_cert_login_from = common_name',
        'auth_mechanisms.1 = PLAIN',
        'auth_mechanisms.2 = EXTERNAL',
        'auth_backends.1 = internal',
        'auth_backends.2 = rabbit_auth_backend_oauth2',
      ],
      // Each tick clears a channel's cached permissions, so an expired token is soon noticed.
      advanced: `[{rabbit, [{channel_tick_interval, 200}]}, {rabbitmq_auth_backend_oauth2, [{resource_server_id, <<"rabbitmq">>},
        {key_config, [{signing_keys, #{<<"test">> => {map, ${key}}}}]}]}].`,
    });
    await until(() => isListening(port));
    url = `amqps://127.0.0.1:${port}`;
    external = `amqps://wrong:wrong@127.0.0.1:${port}?auth_mechanism=EXTERNAL`;
    tls = { ca: readFileSync(file('ca.pem')) };
  });
  afterAll(async () => {
    await node?.stop();
    rmSync(folder, { recursive: true });
  });

  test('a bridge, a worker and the gateway log in with a certificate', async () => {
    const options = { tls: certificate('guest') };
    const { bridge, queue } = await pair(external, echo, { bridge: options, worker: options });
    expect(await bridge.call(queue, 1)).toBe(1);
    const gateway = await gatewayWith({
      url: external,
      tls: { ca: file('ca.pem'), cert: file('guest.pem'), key: file('guest.key') },
      routes: [{ method: 'POST', path: '/echo', target: queue }],
    });
    expect(await (await postJson(`${gateway.url}/echo`, { n: 2 })).json()).toEqual({ n: 2 });
  });

  test.each([
    ['names no user', 'nobody', /certificate login was refused/],
    ['the broker does not trust', 'forged', /TLS failed|offers no certificate login/],
  ])('a certificate that %s is refused with the reason', async (_what, name, reason) => {
    expect((await failure(bridgeOn(external, { tls: certificate(name) }).ready())).message).toMatch(reason);
  });

  test('short-lived tokens rotate under load and cost no call', async () => {
    const [forBridge, forWorker] = [vi.fn(() => token(2)), vi.fn(() => token(2))];
    let runs = 0;
    const { bridge, worker, queue } = await pair(url, (body) => ++runs && body, {
      bridge: { tls, credentials: forBridge },
      worker: { tls, credentials: forWorker },
    });
    await bridge.ready();
    const disconnects = disconnectsOf(bridge, worker);
    let calls = 0;
    const caller = async () => {
      while (Math.min(forBridge.mock.calls.length, forWorker.mock.calls.length) < 6) {
        const n = ++calls;
        expect(await bridge.call(queue, n)).toBe(n);
      }
    };
    await Promise.all(Array.from({ length: 20 }, caller));
    expect(Date.now()).toBeGreaterThan(forBridge.mock.results[0].value.expiresAt);
    expect({ runs, disconnects }).toEqual({ runs: calls, disconnects: [] });
  });

  test('a second connection asks for its own token and renews it', async () => {
    const credentials = inTurn(
      () => token(600),
      () => token(1),
      () => token(600),
    );
    const link = await linkWith(credentials);
    const liveness = new Liveness(link, new ConfirmChannel(link));
    onTestFinished(() => liveness.close());
    const { id } = liveness;
    await liveness.declare(() => {});
    const { expiresAt } = await credentials.mock.results[1].value;
    await until(() => Date.now() > expiresAt + 1000);
    expect(await liveness.exists(id)).toBe(true);
    expect(credentials).toHaveBeenCalledTimes(3);
  });

  test('a token that is rotated in a file reaches the live connection', async () => {
    const first = token(2);
    const path = join(folderWith({ token: `${first.password}\n` }), 'token');
    const link = await linkWith(credentialsFromFile(path, [url]));
    writeFileSync(path, token(600).password);
    await until(() => Date.now() > first.expiresAt + 1000);
    await declare(link);
    expect(link.reconnects).toBe(0);
  });

  test('a function that fails is asked again, at login and at renewal, and no secret is logged', async () => {
    const faults = [
      () => Promise.reject(Object.assign(new Error('hunter2'), { code: 'ECONNRESET' })),
      never,
      () => 'hunter2',
    ];
    const soon = () => ({ ...token(600), expiresAt: new Date(Date.now() + 200) });
    const credentials = inTurn(
      ...faults,
      soon,
      ...faults,
      () => token(-5),
      () => token(600),
    );
    const logger = recordingLogger();
    const bridge = bridgeOn(url, { tls, credentials, logger, connectTimeout: 1500 });
    const disconnects = disconnectsOf(bridge);
    await bridge.ready();
    await until(() => credentials.mock.calls.length === 9);
    const reasons = ['threw ECONNRESET', 'no answer within 1500 ms', 'must return an object'];
    expect(logger.lines.map(({ message }) => message)).toEqual(
      [...reasons, ...reasons, 'already expired'].map((reason) => expect.stringContaining(reason)),
    );
    expect(JSON.stringify(logger.lines)).not.toMatch(/hunter2|eyJ/);
    expect(disconnects).toEqual([]);
  });

  test('expired tokens at login are waited out, and a wrong one is a refusal', async () => {
    const expired = Array(5).fill(() => ({ ...token(-5), expiresAt: undefined }));
    const bridge = bridgeOn(url, { tls, credentials: inTurn(...expired, () => token(600)) });
    const ready = bridge.ready();
    expect(await next(bridge, 'connectFailed')).toMatchObject({
      refused: false,
      error: { message: expect.stringContaining('expired') },
    });
    await ready;
    const wrong = bridgeOn(url, { tls, credentials: () => token(600, 'another key') });
    expect((await failure(wrong.ready())).message).toContain('login was refused');
  });

  test('calls work again when a token arrives after the last has expired', async () => {
    let current = token(3);
    const options = { tls, credentials: () => current };
    const { bridge, queue } = await pair(url, echo, { bridge: options, worker: options });
    expect(await bridge.call(queue, 1)).toBe(1);
    await until(() => Date.now() > current.expiresAt + 1000);
    await failure(bridge.call(queue, 2, { timeout: 1000 }));
    current = token(600);
    await expect.poll(() => bridge.call(queue, 3, { timeout: 1000 })).toBe(3);
  });

  test.each([
    ['a changed user name', () => ({ username: 'guest', password: 'guest' }), /user name .* has changed/],
    ['a refused update', () => token(600, 'another key'), /secret/i],
  ])('%s leads to a new connection', async (_what, second, reason) => {
    let current = () => ({ ...token(600), expiresAt: Date.now() + 200 });
    const { bridge, queue } = await pair(url, echo, { bridge: { tls, credentials: () => current() }, worker: { tls } });
    await bridge.ready();
    current = second;
    expect((await next(bridge, 'disconnect')).error.message).toMatch(reason);
    current = () => ({ username: 'guest', password: 'guest' });
    expect(await bridge.call(queue, 1)).toBe(1);
  });

  test('a broker that does not offer the mechanism is named as the cause', async () => {
    const offer = (names) => node.ctl('eval', `application:set_env(rabbit, auth_mechanisms, [${names}]).`);
    await offer("'AMQPLAIN'");
    onTestFinished(() => offer("'PLAIN', 'EXTERNAL'"));
    const options = { tls: certificate('guest') };
    expect((await failure(bridgeOn(external, options).ready())).message).toContain('rabbitmq_auth_mechanism_ssl');
    expect((await failure(bridgeOn(url, options).ready())).message).toContain('offers no password login');
  });
});
