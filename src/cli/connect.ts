import { messageOf, toLogger } from '../base/log.js';
import { type Bridge, createBridge } from '../create.js';
import { Link } from '../transport/link.js';
import type { ConnectionOptions } from '../transport/settings.js';
import { type Flags, UsageError } from './command.js';

export const CONNECT_TIMEOUT = 5000;

/** The command-line options that say which broker to connect to. */
export const BROKER_OPTIONS = {
  url: { type: 'string', short: 'u' },
  config: { type: 'string', short: 'c' },
} as const;

/** The broker that the command line names, and how to log in to it. */
export async function brokerOf({ url, config }: Flags): Promise<ConnectionOptions> {
  if (config === undefined) return { url };
  if (!config) throw new UsageError('expected --config to name a file');
  // The config's password or certificate must not be sent to a different broker that `--url` names.
  if (url !== undefined) throw new UsageError('expected --url or --config, not both');
  // Loaded on demand, so that a command without a config does not wait for the gateway's libraries.
  const { loadConfig, loginOf } = await import('../gateway/config/load.js');
  return loginOf(loadConfig(config, process.env));
}

/** A bridge for one command. It uses direct reply-to, so it leaves no queue behind. */
export const connect = (broker: ConnectionOptions): Bridge =>
  checkingUrl(() => createBridge({ ...broker, replies: 'direct', logger: false }));

/** A connection without a bridge. It publishes nothing itself, so a memory or disk alarm does not block it. */
export const createLink = (broker: ConnectionOptions, command: string): Link =>
  checkingUrl(() => new Link({ ...broker, name: `stashbridge ${command}` }, toLogger(false)));

function checkingUrl<Made>(make: () => Made): Made {
  try {
    return make();
  } catch (error) {
    throw new UsageError(messageOf(error).replace('option "url"', '--url'));
  }
}
