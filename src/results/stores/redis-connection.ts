import { isIP } from 'node:net';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { Redis, ReplyError } from 'ioredis';
import { type Logger, messageOf } from '../../base/log.js';
import { backoff } from '../../base/time.js';
import { inNextTick } from '../../base/turns.js';
import { RedisChanges } from './redis-changes.js';

const TIMEOUT = 2000;
const PROBE_INTERVAL = 5000;
const RETRY_INTERVAL = 1000;

// Tries every command and kind of key that records need, and leaves no key behind. Returns 0 if PUBLISH is denied.
const PROBE = `
  redis.call('HSET', KEYS[1], 'probe', 1)
  redis.call('PEXPIRE', KEYS[1], 0)
  redis.call('SET', KEYS[2], 1, 'PX', 1000)
  redis.call('PEXPIRE', KEYS[2], 0)
  redis.call('GET', KEYS[2])
  redis.call('EXISTS', KEYS[1])
  redis.call('HGET', KEYS[1], 'probe')
  redis.call('HEXISTS', KEYS[1], 'probe')
  redis.call('HGETALL', KEYS[1])
  return type(redis.pcall('PUBLISH', ARGV[1], '')) == 'number' and 1 or 0`;

export interface RedisSettings {
  url: string;
  prefix: string;
  tls: TlsOptions | undefined;
  logger: Logger;
}

/**
 * The connections to Redis, and whether they are usable. Even with an open socket, Redis may be a replica, loading
 * or out of memory, or deny the user a right. So a probe writes on connecting, after a refusal and every few seconds.
 */
export class RedisConnection {
  readonly changes: RedisChanges;
  readonly #client: Redis;
  /** Resolves once the first attempt to reach Redis has succeeded or failed. */
  readonly tried: Promise<void>;
  /** When a command or a connection last failed, on the `performance.now()` clock. */
  failedAt = -Infinity;
  /** Why Redis refused the last probe. */
  #refusal: string | undefined;
  #warned: 'unreachable' | 'refused' | undefined;
  /** Whether `onUp` has yet to be called for this connection, or after a refusal. */
  #onUpPending = true;
  #probing = false;
  #closed = false;
  #timer: NodeJS.Timeout | undefined;
  #lastFailoverAt = -Infinity;

  constructor(
    private readonly settings: RedisSettings,
    private readonly onUp: () => void,
  ) {
    // A command fails at once while Redis is down, and is never queued to run after its caller has seen the failure.
    this.#client = new Redis(settings.url, {
      enableOfflineQueue: false,
      enableReadyCheck: false,
      autoResendUnfulfilledCommands: false,
      autoResubscribe: false,
      maxRetriesPerRequest: 0,
      connectTimeout: TIMEOUT,
      socketTimeout: TIMEOUT,
      disconnectTimeout: 100,
      retryStrategy: (attempt) => backoff(attempt),
      tls: tlsOptions(settings),
    });
    this.changes = new RedisChanges(this.#client, settings.prefix, settings.logger);
    this.#client.on('error', (error) => this.#warn('unreachable', error));
    this.tried = new Promise((resolve) => {
      this.#client.once('close', resolve).on('ready', () => {
        this.#onUpPending = true;
        void this.#probe().then(resolve);
      });
    });
  }

  /** A primary that is short of memory, disk or replicas refuses writes, but still serves the records that it has. */
  get readOnly(): boolean {
    return /\b(OOM|MISCONF|NOREPLICAS)\b/.test(this.#refusal ?? '');
  }

  get up(): boolean {
    return this.#client.status === 'ready' && (this.#refusal === undefined || this.readOnly);
  }

  async run<Result>(command: (client: Redis) => Promise<Result>): Promise<Result> {
    this.#holdWrites();
    try {
      return await command(this.#client);
    } catch (error) {
      this.failedAt = performance.now();
      // The probe finds out whether the whole store has failed, or only this command.
      if (error instanceof ReplyError && this.#refusal === undefined) void this.#probe();
      throw new Error(this.#describe(error));
    }
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    this.#client.disconnect();
    this.changes.close();
  }

  /** Commands that are given together go out in one write. */
  #holdWrites(): void {
    const { stream, status } = this.#client;
    if (status !== 'ready' || stream.writableCorked > 0) return;
    stream.cork();
    inNextTick(() => stream.uncork());
  }

  async #probe(): Promise<void> {
    if (this.#probing || this.#closed) return;
    this.#probing = true;
    const { prefix } = this.settings;
    try {
      const keys = [`${prefix}result:probe`, `${prefix}key:probe`];
      this.#accepted((await this.#client.eval(PROBE, 2, ...keys, `${prefix}changes`)) === 1);
    } catch (error) {
      // A lost connection is reported by its `error` event.
      if (error instanceof ReplyError) this.#refused(error);
    }
    this.#probing = false;
    clearTimeout(this.#timer);
    const healthy = this.#refusal === undefined && !this.#onUpPending;
    if (!this.#closed) this.#timer = setTimeout(() => this.#probe(), healthy ? PROBE_INTERVAL : RETRY_INTERVAL).unref();
  }

  #accepted(mayPublish: boolean): void {
    // The subscriber may still be on the old primary.
    if (isReplica(this.#refusal)) this.changes.reconnect();
    this.changes.check(mayPublish);
    this.#refusal = undefined;
    this.#warned = undefined;
    if (this.#onUpPending) this.onUp();
    this.#onUpPending = false;
  }

  #refused(error: unknown): void {
    this.#refusal = messageOf(error);
    this.#onUpPending = true;
    this.#warn('refused', error);
    // After a failover the address leads to the new primary, but an open socket stays on the old one.
    if (isReplica(this.#refusal) && !this.#closed && performance.now() - this.#lastFailoverAt > RETRY_INTERVAL / 2) {
      this.#lastFailoverAt = performance.now();
      this.#client.disconnect(true);
    }
  }

  #warn(kind: 'unreachable' | 'refused', error: unknown): void {
    const { logger, url } = this.settings;
    this.failedAt = performance.now();
    if (this.#warned !== kind)
      logger.warn({}, `Cannot use the result store at ${new URL(url).host}: ${this.#describe(error)}`);
    this.#warned = kind;
  }

  /** Redis quotes the arguments of a command that it does not know, and the arguments of `AUTH` are credentials. */
  #describe(error: unknown): string {
    return messageOf(error).replace(/,? with args beginning with.*| script: [\da-f]{40}.*/s, '');
  }
}

const isReplica = (refusal = ''): boolean => /\b(READONLY|MASTERDOWN)\b/.test(refusal);

/** Hosted Redis often routes by the server name, which ioredis does not send. An IP address is not allowed as one. */
function tlsOptions({ url, tls }: RedisSettings): TlsOptions | undefined {
  const { protocol, hostname } = new URL(url);
  if (protocol !== 'rediss:') return undefined;
  const isAddress = hostname.startsWith('[') || isIP(hostname) !== 0;
  return { ...tls, servername: tls?.servername ?? (isAddress ? undefined : hostname) };
}
