import { destination, type Logger, pino } from 'pino';
import { loadConfig } from '../gateway/config/load.js';
import { startGateway } from '../gateway/gateway.js';
import { unusedTlsWarning } from '../transport/settings.js';
import { type Command, type Flags, UsageError } from './command.js';

const options = { config: { type: 'string', short: 'c' } } as const;
const OPTIONS_HELP = `Options:
  -c, --config <file>    the YAML or JSON config; \${NAME} and \${NAME:-default} read the environment`;

function configName({ config }: Flags): string {
  if (!config) throw new UsageError('expected --config <file>');
  return config;
}

/** Creates a logger that writes asynchronously, and drops lines once a stalled reader has left 16 MiB unread. */
export function createLog(level = 'info'): Logger {
  return pino({ level }, destination({ sync: false, maxLength: 16 * 1024 * 1024 }));
}

/** Resolves on the first SIGTERM or SIGINT. The same signal again ends the process at once. */
export function stopSignal(): Promise<string> {
  return new Promise((resolve) => process.once('SIGTERM', resolve).once('SIGINT', resolve));
}

export const serve: Command = {
  help: `Usage: stashbridge serve --config <file>

Runs the HTTP gateway, logging JSON lines to standard output. On SIGTERM or SIGINT it
turns unready, answers the requests that it has accepted, and exits 0.

${OPTIONS_HELP}`,
  options,
  maxPositionals: 0,
  async run(flags) {
    const warnings: string[] = [];
    const config = loadConfig(configName(flags), process.env, warnings);
    const log = createLog(config.log?.level);
    for (const warning of warnings) log.warn('%s', warning);
    const stopped = stopSignal();
    const { url, adminUrl, close } = await startGateway(config, log);
    log.info({ url, adminUrl }, 'listening');
    log.info({ signal: await stopped }, 'draining');
    await close();
    log.info('stopped');
  },
};

export const check: Command = {
  help: `Usage: stashbridge check --config <file>

Validates a config, and the files that it names, without a broker. Prints each mistake
with its file, line and key, and then exits 2.

${OPTIONS_HELP}`,
  options,
  maxPositionals: 0,
  async run(flags) {
    const warnings: string[] = [];
    const { routes, url, tls } = loadConfig(configName(flags), process.env, warnings);
    for (const warning of [...warnings, unusedTlsWarning({ url, tls })])
      if (warning) console.error('Warning: %s', warning);
    console.log(`The config is valid, with ${routes.length} ${routes.length === 1 ? 'route' : 'routes'}:`);
    for (const { method, path, target, timeout, auth, scopes } of routes) {
      const notes = [
        timeout && `${timeout} ms`,
        auth && 'token required',
        scopes?.length && `scopes ${scopes.join(' ')}`,
      ].filter(Boolean);
      console.log('%s', `  ${[`${method} ${path} -> ${JSON.stringify(target)}`, ...notes].join(', ')}`);
    }
  },
};
