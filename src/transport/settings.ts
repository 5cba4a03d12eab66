import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { type Logger, loggerRule } from '../base/log.js';
import { callable, duration, integer, limit, type Rules, record, rule } from '../base/options.js';
import type { Limits } from '../wire/message.js';
import { shortStringRule } from '../wire/target.js';
import type { CredentialsProvider } from './login/credentials.js';

/** The options that bridges and workers share. */
export interface ConnectionOptions {
  /** A URL, or one per cluster node. Default: `AMQP_URL`, else `amqp://localhost`. `memory://` is the embedded bus. */
  url?: string | readonly string[];
  /** The connection's name in RabbitMQ's management UI. */
  name?: string;
  /** Seconds; default 5. A dead link is noticed after two to three heartbeats. The broker's limit is 60 by default. */
  heartbeat?: number;
  /** Milliseconds that one attempt to connect may take. Default 5000. */
  connectTimeout?: number;
  /** For `amqps://`: `ca`, `cert`, `key` and the rest of `tls.connect`'s options. */
  tls?: TlsOptions;
  /** Supplies the user and password in place of the URL's. Called for each connection, and before `expiresAt`. */
  credentials?: CredentialsProvider;
  /** Default 4 MiB. */
  maxBodyBytes?: number;
  /** Default 16 KiB. */
  maxHeaderBytes?: number;
  /** Where warnings and errors go. Default: standard error. */
  logger?: Logger | false;
}

export const connectionRules: Rules<ConnectionOptions> = {
  url: rule('a URL or a list of URLs', (value) => [value].flat().every((url) => typeof url === 'string')),
  name: shortStringRule,
  heartbeat: { ...integer(0, 600), expected: 'a whole number of seconds from 0 to 600' },
  connectTimeout: duration,
  tls: record,
  credentials: callable,
  maxBodyBytes: limit,
  // A peer that forwards these headers with amqplib has to encode them in amqplib's 64 KiB buffer.
  maxHeaderBytes: integer(256, 60_000),
  logger: loggerRule,
};

export function limitsFrom(options: ConnectionOptions): Limits {
  return { maxBodyBytes: options.maxBodyBytes ?? 4 * 1024 * 1024, maxHeaderBytes: options.maxHeaderBytes ?? 16 * 1024 };
}

/** The error never quotes a URL, because a URL may contain a password. */
export function parseUrls(option: ConnectionOptions['url']): URL[] {
  const source = option == null ? 'AMQP_URL' : 'option "url"';
  const texts = [option ?? (process.env.AMQP_URL || 'amqp://localhost')].flat();
  // A comma separates URLs only where a scheme follows it, because a password may contain a comma.
  const urls = texts.flatMap((text) => text.split(/,\s*(?=amqps?:\/\/)/)).map(toUrl);
  if (urls.length > 0 && urls.every((url) => url !== undefined)) return urls;
  throw new TypeError(
    `${source} must look like amqp://user:password@host:5672/vhost, amqps://… or memory://; percent-encode any / ? # in the password`,
  );
}

function toUrl(text: string): URL | undefined {
  if (!URL.canParse(text)) return undefined;
  const url = new URL(text);
  if (url.protocol === 'memory:') return url;
  // An @ after the host means that part of a password was read as the address.
  const misread = !url.username && (url.pathname + url.search + url.hash).includes('@');
  return /^amqps?:$/.test(url.protocol) && url.hostname && !misread ? url : undefined;
}

/** Returns a warning if the `tls` option is set but a URL is plain `amqp://`, for which the option is ignored. */
export function unusedTlsWarning({ url, tls }: Pick<ConnectionOptions, 'url' | 'tls'>): string | undefined {
  const plain = tls ? parseUrls(url).filter(({ protocol }) => protocol === 'amqp:') : [];
  if (plain.length === 0) return undefined;
  return `The tls option has no effect on ${plain.map(withoutCredentials).join(', ')}, so the connection is not encrypted; use amqps://`;
}

export const withoutCredentials = (url: URL): string => `${url.protocol}//${url.host}${url.pathname}`;
