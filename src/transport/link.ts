import { Emitter } from '../base/events.js';
import { type Logger, messageOf } from '../base/log.js';
import { backoff, ignore, MAX_DELAY, within } from '../base/time.js';
import { connectAmqp } from './amqp/connection.js';
import { connectMemory } from './memory/connection.js';
import { type ConnectionOptions, parseUrls, unusedTlsWarning, withoutCredentials } from './settings.js';
import { BrokerError, type Channel, type Connection } from './transport.js';

/** What bridges and workers tell about their connection. URLs come without credentials. */
export interface ConnectionEvents {
  connect: { url: string; reconnect: boolean };
  /** `silent` means that it took missed heartbeats to notice. */
  disconnect: { url: string; error: Error; silent: boolean };
  /** `refused` means wrong credentials, vhost or certificate. */
  connectFailed: { url: string; error: Error; refused: boolean };
  blocked: { reason: string };
  unblocked: undefined;
}

const CLOSE_TIMEOUT = 500;
/** A connection that lasts this long was a success, and the next loss starts its backoff afresh. */
const STABLE_AFTER = 100;

/**
 * Stays connected to one of the URLs until it is closed. amqplib's own recovery knows a single URL and
 * retries a wrong password in silence, so it is not used.
 */
export class Link extends Emitter<ConnectionEvents> {
  connection: Connection | undefined;
  /** The broker's reason for blocking publishers, such as a memory alarm, while that lasts. */
  blocked: string | undefined;
  /**
   * Set while the broker refuses the connection for a reason that retrying is unlikely to fix, such as a wrong
   * password.
   */
  refusal: Error | undefined;
  reconnects = 0;
  /** The broker's `max_message_size`, which it reveals only by closing a channel over it. */
  maxMessageBytes = Infinity;
  #recoveredAt = -Infinity;
  #lastError: Error | undefined;
  readonly #urls: URL[];
  #index = 0;
  #failures = 0;
  #everConnected = false;
  #timer: NodeJS.Timeout | undefined;
  #attempt: AbortController | undefined;

  constructor(
    private readonly options: ConnectionOptions,
    logger: Logger,
  ) {
    super(logger);
    this.#urls = parseUrls(options.url);
    const warning = unusedTlsWarning(options);
    if (warning) logger.warn({}, warning);
  }

  /** Why nothing can be sent now, if that is so. */
  get problem(): string | undefined {
    if (this.connection) return this.blocked && `the broker has blocked publishers (${this.blocked})`;
    return (this.refusal ?? this.#lastError)?.message ?? 'the connection to the broker is not open yet';
  }

  /** If the error names the broker's `max_message_size`, stores that in `maxMessageBytes` and returns it. */
  learnFrom(error: unknown): number | undefined {
    const limit = error instanceof BrokerError && /larger than (?:configured )?max size (\d+)/.exec(error.message)?.[1];
    if (limit) this.maxMessageBytes = Number(limit);
    return limit ? this.maxMessageBytes : undefined;
  }

  /** Whether the link is down or blocked, or has been since this moment of `performance.now()`. */
  disturbedSince(time: number): boolean {
    return time < this.#recoveredAt || this.problem !== undefined;
  }

  /** Repeats this link's events on its owner. */
  forwardTo(owner: Pick<Emitter<ConnectionEvents>, 'emit'>): void {
    for (const name of ['connect', 'disconnect', 'connectFailed', 'blocked', 'unblocked'] as const) {
      this.on(name, (payload) => owner.emit(name, payload));
    }
  }

  async start(): Promise<void> {
    const url = this.#urls[this.#index] as URL;
    const attempt = new AbortController();
    this.#attempt = attempt;
    const connectTimeout = Math.min(this.options.connectTimeout ?? 5000, MAX_DELAY);
    const timer = setTimeout(() => attempt.abort(), connectTimeout);
    let openedAt = 0;
    try {
      const connection = await (url.protocol === 'memory:' ? connectMemory : connectAmqp)(url, {
        name: this.options.name ?? 'stashbridge',
        heartbeat: this.options.heartbeat ?? 5,
        tls: this.options.tls,
        signal: attempt.signal,
        onClose: (error) => attempt === this.#attempt && this.#lost(url, error, performance.now() - openedAt),
        onBlocked: (reason) => attempt === this.#attempt && this.#setBlocked(reason),
      });
      openedAt = performance.now();
      if (attempt === this.#attempt) this.#opened(url, connection);
    } catch (error) {
      const cause = attempt.signal.aborted ? new Error(`no answer within ${connectTimeout} ms`) : error;
      if (attempt === this.#attempt) this.#failed(url, cause);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Runs an operation that the broker may refuse on a channel of its own, so that the refusal harms nothing else. */
  async withChannel<Result>(operation: (channel: Channel) => Promise<Result>): Promise<Result> {
    if (!this.connection) throw new Error(this.problem);
    const channel = await this.connection.openChannel({ temporary: true });
    try {
      return await operation(channel);
    } finally {
      void channel.close();
    }
  }

  /** Waits up to `timeout` ms for `flushed` and for the closing handshake, and then destroys the socket. */
  async close(flushed: Promise<unknown>, timeout = CLOSE_TIMEOUT): Promise<void> {
    const { connection } = this;
    const attempt = this.#attempt;
    this.connection = this.#attempt = undefined;
    clearTimeout(this.#timer);
    const closed = flushed.catch(ignore).then(() => connection?.close());
    await within(this.blocked ? 0 : Math.max(timeout, CLOSE_TIMEOUT), closed);
    attempt?.abort();
  }

  #opened(url: URL, connection: Connection): void {
    const reconnect = this.#everConnected;
    if (reconnect) {
      this.reconnects++;
      this.#recoveredAt = performance.now();
    }
    this.#everConnected = true;
    this.connection = connection;
    this.refusal = this.#lastError = undefined;
    this.maxMessageBytes = Infinity;
    this.emit('connect', { url: withoutCredentials(url), reconnect });
  }

  #setBlocked(reason: string | undefined): void {
    this.blocked = reason;
    if (reason === undefined) {
      this.#recoveredAt = performance.now();
      this.emit('unblocked', undefined);
    } else {
      this.logger.warn({}, `The broker has blocked publishers (${reason})`);
      this.emit('blocked', { reason });
    }
  }

  #lost(url: URL, cause: Error, lasted: number): void {
    const address = withoutCredentials(url);
    const error = new Error(`lost the connection to ${address}: ${cause.message}`, { cause });
    this.connection = this.blocked = undefined;
    this.#lastError = error;
    if (lasted > STABLE_AFTER) this.#failures = 0;
    this.logger.warn({}, `${error.message}; reconnecting`);
    this.#retry();
    this.emit('disconnect', { url: address, error, silent: cause.message === 'Heartbeat timeout' });
  }

  #failed(url: URL, cause: unknown): void {
    const address = withoutCredentials(url);
    const error = new Error(`cannot connect to ${address}: ${messageOf(cause)}`, { cause });
    // Another node may still accept the connection, so a refusal counts only once every URL has been tried.
    const refused = cause instanceof BrokerError && this.#failures + 1 >= this.#urls.length;
    if (refused && !this.refusal) this.logger.error({}, error.message);
    else if (!this.#lastError) this.logger.warn({}, `${error.message}; retrying`);
    if (refused) this.refusal = error;
    else if (this.#urls.length === 1) this.refusal = undefined;
    this.#lastError = error;
    this.#retry();
    this.emit('connectFailed', { url: address, error, refused });
  }

  #retry(): void {
    const attempt = this.#attempt;
    this.#attempt = undefined;
    // amqplib only half-closes a dead socket, which could then keep the process alive.
    attempt?.abort();
    this.#index = (this.#index + 1) % this.#urls.length;
    const round = Math.floor(this.#failures++ / this.#urls.length);
    const delay = this.refusal ? backoff(round + 5, 1500) : backoff(round, 1000 / this.#urls.length);
    this.#timer = setTimeout(() => void this.start(), delay);
    // A program that was refused from the start should end with that error, not linger.
    if (this.refusal && !this.#everConnected) this.#timer.unref();
  }
}
