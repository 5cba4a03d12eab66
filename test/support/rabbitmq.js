// The one launcher of private brokers: a local rabbitmq-server if there is one, else a container.
// TEST_RABBITMQ_SERVER names another rabbitmq-server, and TEST_RABBITMQ_IMAGE an image to run instead.
import { existsSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { findProgram, freePort, isListening, launch, run, until } from './processes.js';

const { TEST_RABBITMQ_SERVER: chosen, TEST_RABBITMQ_IMAGE: image } = process.env;
if (chosen && image) throw new Error('Set TEST_RABBITMQ_SERVER or TEST_RABBITMQ_IMAGE, not both.');
if (chosen && !existsSync(chosen)) throw new Error(`TEST_RABBITMQ_SERVER names ${chosen}, which does not exist.`);

// Debian's rabbitmq-server on PATH is a wrapper that switches user; the real scripts are in the package's own folder.
const installed = ['/usr/lib/rabbitmq/bin/rabbitmq-server', findProgram('rabbitmq-server', '/opt/homebrew/sbin')];
const script = chosen ? resolve(chosen) : !image && installed.find((path) => path && existsSync(path));

export const hasLocalRabbit = Boolean(script);

export const ODD_PASSWORD = 'p@ss/wörd#1,%';
export const MAX_MESSAGE_SIZE = 8 * 1024 * 1024;

const grant = (user, vhost, configure, write, read) => ({ user, vhost, configure, write, read });
// Versions of RabbitMQ differ in where they look for this.
const quorumByDefault = { default_queue_type: 'quorum' };
const definitions = JSON.stringify({
  vhosts: [
    { name: '/' },
    { name: 'team/a' },
    { name: 'quiet' },
    { name: 'quorum', ...quorumByDefault, metadata: quorumByDefault },
  ],
  users: [
    ...['guest', 'limited', 'picky', 'mute', 'bridge', 'narrow'].map((name) => ({ name, password: name, tags: '' })),
    { name: 'odd', password: ODD_PASSWORD, tags: '' },
  ],
  permissions: [
    grant('guest', '/', '.*', '.*', '.*'),
    grant('guest', 'quorum', '.*', '.*', '.*'),
    grant('guest', 'quiet', '.*', '.*', '.*'),
    grant('odd', 'team/a', '.*', '.*', '.*'),
    // May declare nothing.
    grant('limited', '/', '^$', '^(amq\\.default|amq\\.topic|open\\..*)$', '^(open\\..*|amq\\.rabbitmq\\.reply-to.*)$'),
    // May not publish to every exchange.
    grant('picky', '/', '.*', '^(amq\\.default|amq\\.topic|open\\..*|stashbridge\\..*)$', '.*'),
    // A bridge as in the manual, and one that has no permission on request queues.
    grant('bridge', '/', '^(stashbridge|users)\\.', '^(amq\\.default|stashbridge\\..*)$', '^stashbridge\\.'),
    grant('narrow', '/', '^stashbridge\\.', '^(amq\\.default|stashbridge\\..*)$', '^stashbridge\\.'),
    // May not reply.
    grant('mute', '/', '.*', '^$', '.*'),
  ],
  topic_permissions: ['limited', 'picky'].map((user) => ({
    user,
    vhost: '/',
    exchange: 'amq.topic',
    write: '^open\\.',
    read: '.*',
  })),
});

/** Resolves to `{ url, stop }`, or to `undefined` if there is no way to run RabbitMQ here. */
export async function startRabbit() {
  return hasLocalRabbit ? (await startCluster(1))[0] : startContainer();
}

async function startContainer() {
  if (!findProgram('docker') || (await run('docker', ['info'])).code !== 0) {
    if (image) throw new Error('TEST_RABBITMQ_IMAGE needs Docker, which is not running.');
    return undefined;
  }
  const { RabbitMQContainer } = await import('@testcontainers/rabbitmq');
  const config = `load_definitions = /etc/rabbitmq/definitions.json\nmax_message_size = ${MAX_MESSAGE_SIZE}\n`;
  const container = await new RabbitMQContainer(image || 'rabbitmq:4')
    .withCopyContentToContainer([
      { content: definitions, target: '/etc/rabbitmq/definitions.json' },
      { content: config, target: '/etc/rabbitmq/conf.d/90-test.conf' },
    ])
    .start();
  return { url: `amqp://${container.getHost()}:${container.getMappedPort(5672)}`, stop: () => container.stop() };
}

/**
 * Local nodes, which can also be killed, started again and told things. Stopping the last one removes all files.
 * `settings` are more lines for rabbitmq.conf, and `advanced` is the text of advanced.config.
 */
export async function startCluster(size, { plugins = [], settings = [], advanced = '[].' } = {}) {
  const home = mkdtempSync(join(tmpdir(), 'stashbridge-rabbit-'));
  writeFileSync(join(home, 'definitions.json'), definitions);
  writeFileSync(join(home, 'plugins'), `[${plugins.join(',')}].`);
  writeFileSync(join(home, 'advanced.config'), advanced);
  writeFileSync(join(home, 'env.conf'), '');
  writeFileSync(join(home, '.erlang.cookie'), crypto.randomUUID(), { mode: 0o400 });
  // A private port mapper: Erlang would otherwise leave a shared one running.
  const epmdPort = await freePort();
  const epmdProgram = findProgram('epmd');
  const epmd = epmdProgram && launch(epmdProgram, ['-port', `${epmdPort}`, '-address', '127.0.0.1']);
  if (epmd) await until(() => isListening(epmdPort));
  let left = size;

  async function startNode(index) {
    const port = await freePort();
    const config = [
      `listeners.tcp.1 = 127.0.0.1:${port}`,
      `max_message_size = ${MAX_MESSAGE_SIZE}`,
      'distribution.listener.interface = 127.0.0.1',
      ...settings,
      ...(index === 0
        ? [`load_definitions = ${join(home, 'definitions.json')}`]
        : [
            'cluster_formation.peer_discovery_backend = classic_config',
            'cluster_formation.classic_config.nodes.1 = node0@localhost',
          ]),
    ];
    writeFileSync(join(home, `node${index}.conf`), `${config.join('\n')}\n`);
    const env = {
      HOME: home,
      ERL_EPMD_PORT: `${epmdPort}`,
      ERL_EPMD_ADDRESS: '127.0.0.1',
      RABBITMQ_NODENAME: `node${index}@localhost`,
      RABBITMQ_DIST_PORT: `${await freePort()}`,
      RABBITMQ_MNESIA_BASE: join(home, 'data'),
      RABBITMQ_LOG_BASE: join(home, 'log'),
      RABBITMQ_CONFIG_FILE: join(home, `node${index}.conf`),
      RABBITMQ_ADVANCED_CONFIG_FILE: join(home, 'advanced.config'),
      RABBITMQ_CONF_ENV_FILE: join(home, 'env.conf'),
      RABBITMQ_ENABLED_PLUGINS_FILE: join(home, 'plugins'),
      RABBITMQ_CTL_ERL_ARGS: '-kernel inet_dist_use_interface {127,0,0,1}',
    };
    let server;
    const node = {
      port,
      url: `amqp://127.0.0.1:${port}`,
      async start() {
        server = launch(script, [], { env, cwd: home });
        await until(async () => !server.alive || (await isListening(port)), 90_000);
        if (!server.alive) throw new Error(`RabbitMQ did not start:\n${server.stdout}${server.stderr}`);
      },
      kill: () => server.stop('SIGKILL'),
      /** A frozen node keeps its sockets open and answers nothing, as when its machine is paused or cut off. */
      freeze: () => void server.stop('SIGSTOP'),
      thaw: () => void server.stop('SIGCONT'),
      /** Puts declarations on disk. A kill soon after one can lose a durable queue, or ruin a quorum queue. */
      sync: () => node.ctl('eval', 'catch mnesia:sync_log(), [catch dets:sync(Table) || Table <- dets:all()], ok.'),
      async ctl(...args) {
        const result = await run(join(dirname(realpathSync(script)), 'rabbitmqctl'), args, { env, cwd: home });
        if (result.code !== 0) throw new Error(`rabbitmqctl ${args.join(' ')} failed:\n${result.stderr}`);
        return result.stdout;
      },
      async stop() {
        await node.kill();
        if (--left > 0) return;
        await epmd?.stop();
        rmSync(home, { recursive: true, force: true, maxRetries: 5 });
      },
    };
    await node.start();
    return node;
  }

  const nodes = [];
  for (let index = 0; index < size; index++) nodes.push(await startNode(index));
  return nodes;
}
