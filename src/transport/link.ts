import { Emitter } from '../base/events.js';
import { type Logger, messageOf } from '../base/log.js';
import { backoff, ignore, within } from '../base/time.js';
import { Dialer } from './dialer.js';
import { inTime } from './in-time.js';
import { CredentialsError } from './login/credentials.js';
import { type ConnectionOptions, withoutCredentials } from './settings.js';
import { BrokerError, type Channel, type Connection } from './transport.js';
import { Verifier } from './verifier.js';

/** The events that bridges and workers emit about their connection. URLs have their credentials removed. */
export interface ConnectionEvents {
  connect: { url: string; reconnect: boolean };
  /** `silent` means that the loss was noticed only because the broker's heartbeats stopped. */
  disconnect: { url: string; error: Error; silent: boolean };
  /** `refused` means wrong credentials, vhost or certificate. */
  connectFailed: { url: string; error: Error; refused: boolean };
  blocked: { reason: string };
  unblocked: undefined;
}

interface LinkEvents extends ConnectionEvents {
  /** The event loop did not run for so long that the broker may have dropped the connection. */
  stall: undefined;
  /** The connection has proved to be still open after a stall. */
  survived: undefined;
}

const CLOSE_TIMEOUT = 500;
/** A connection that stays open for this many milliseconds counts as a success, and resets the reconnect backoff. */
const STABLE_AFTER = 100;

/**
 * Keeps a connection open to one of the URLs until `close()` is called. amqplib's own recovery is not used, because it
 * takes only one URL, silently retries a wrong password, and does not reopen closed channels.
 */
export class Link extends Emitter<LinkEvents> {
  connection: Connection | undefined;
  /** While the broker blocks publishers, this holds its reason, such as a memory alarm. */
  blocked: string | undefined;
  /**
   * Set while the broker refuses the connection for a reason that retrying is unlikely to fix, such as a wrong
   * password.
   */
  refusal: Error | undefined;
  reconnects = 0;
  /** The broker's `max_message_size`. It is unknown until the broker closes a channel because a message exceeds it. */
  maxMessageBytes = Infinity;
  /** Whether the last connection was lost during or just after a stall. */
  lostToStall = false;
  readonly dialer: Dialer;
  readonly #verifier: Verifier;
  readonly #warned = new Set<string>();
  #recoveredAt = -Infinity;
  #lastError: Error | undefined;
  /** The last failure of the `credentials` function that was logged, so that a lasting failure is logged only once. */
  #credentialsProblem: string | undefined;
  /** Set while we close the connection on purpose in order to open a new connection, and gives the reason. */
  #replacing: Error | undefined;
  #failures = 0;
  #everConnected = false;
  #timer: NodeJS.Timeout | undefined;
  #attempt: AbortController | undefined;

  constructor(options: ConnectionOptions, logger: Logger) {
    super(logger);
    this.dialer = new Dialer(options, logger);
    this.#verifier = new Verifier(this, this.dialer, (finding) => {
      if (finding === 'survived') this.#recoveredAt = performance.now();
      if (finding === 'dead') this.#attempt?.abort();
      else this.emit(finding, undefined);
    });
  }

  /** The reason why nothing can be published now, or `undefined` if the connection is open and not blocked. */
  get problem(): string | undefined {
    if (this.connection) return this.blocked && `the broker has blocked publishers (${this.blocked})`;
    return (this.refusal ?? this.#lastError)?.message ?? 'the connection to the broker is not open yet';
  }

  /** False after an event-loop stall, which may have cost the connection, until `survived` or `disconnect` fires. */
  get verified(): boolean {
    return this.#verifier.verified;
  }

  /**
   * Call this before a write. If the event loop has just stalled, this emits `stall` and starts a round trip to test
   * the connection. Returns `verified`.
   */
  verify(): boolean {
    return this.#verifier.verify();
  }

  /** If the error names the broker's `max_message_size`, stores that in `maxMessageBytes` and returns it. */
  learnFrom(error: unknown): number | undefined {
    const limit = error instanceof BrokerError && /larger than (?:configured )?max size (\d+)/.exec(error.message)?.[1];
    if (limit) this.maxMessageBytes = Number(limit);
    return limit ? this.maxMessageBytes : undefined;
  }

  /** Whether the link has been down, blocked or unverified at any point since `time`, a `performance.now()` value. */
  disturbedSince(time: number): boolean {
    return time < this.#recoveredAt || this.problem !== undefined || !this.verified;
  }

  /** Logs each distinct warning only once. Use it for a fault that may last, or recur with every request. */
  warnOnce(fields: object, message: string): void {
    if (!this.#warned.has(message)) this.logger.warn(fields, message);
    this.#warned.add(message);
  }

  /** Re-emits this link's connection events on the bridge or worker that owns the link. */
  forwardTo(owner: Pick<Emitter<ConnectionEvents>, 'emit'>): void {
    for (const name of ['connect', 'disconnect', 'connectFailed', 'blocked', 'unblocked'] as const) {
      this.on(name, (payload) => owner.emit(name, payload));
    }
  }

  async start(): Promise<void> {
    const { url, connectTimeout } = this.dialer;
    const attempt = new AbortController();
    this.#attempt = attempt;
    let timer: NodeJS.Timeout | undefined;
    let openedAt = 0;
    try {
      const asking = this.dialer.askForSecret(attempt.signal);
      const secret = asking && (await asking);
      if (attempt !== this.#attempt) return;
      timer = setTimeout(() => attempt.abort(), connectTimeout);
      const options = {
        signal: attempt.signal,
        onClose: (error: Error) =>
          attempt === this.#attempt && this.#lost(url, this.#replacing ?? error, performance.now() - openedAt),
        onBlocked: (reason: string | undefined) => attempt === this.#attempt && this.#setBlocked(reason),
      };
      const replace = (reason: Error): unknown => attempt === this.#attempt && this.#replace(attempt, reason);
      const connection = await this.dialer.dial(url, options, secret, replace);
      openedAt = performance.now();
      if (attempt === this.#attempt) this.#opened(url, connection);
    } catch (error) {
      const cause = attempt.signal.aborted ? new Error(`no answer within ${connectTimeout} ms`) : error;
      if (attempt === this.#attempt) this.#failed(url, cause);
    } finally {
      clearTimeout(timer);
    }
  }

  roundTrip(): Promise<unknown> {
    return this.withChannel((channel) => channel.sync());
  }

  /** Runs an operation on a temporary channel, so that a refusal or a missing answer affects no other channel. */
  async withChannel<Result>(operation: (channel: Channel) => Promise<Result>, timeout?: number): Promise<Result> {
    if (!this.connection) throw new Error(this.problem);
    const channel = await this.connection.openChannel({ temporary: true });
    try {
      return await (timeout ? inTime(this, operation(channel), timeout) : operation(channel));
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
    this.#verifier.stop();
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
    this.refusal = this.#lastError = this.#credentialsProblem = this.#replacing = undefined;
    this.maxMessageBytes = Infinity;
    const warning = this.dialer.adoptHeartbeat(connection);
    if (warning) this.warnOnce({}, warning);
    this.#verifier.start();
    this.emit('connect', { url: withoutCredentials(url), reconnect });
  }

  /** Closes the connection cleanly, so that the broker gets all that was sent. `#lost` then reconnects as usual. */
  #replace(attempt: AbortController, reason: Error): void {
    const { connection } = this;
    this.connection = undefined;
    this.#lastError = this.#replacing = reason;
    void within(CLOSE_TIMEOUT, connection?.close()).then(() => attempt.abort());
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
    this.connection = this.blocked = undefined;
    this.lostToStall = !this.verify();
    const { doubt } = this.#verifier;
    const reason = doubt ? `${doubt.stall} and sent no heartbeat (${cause.message})` : cause.message;
    const error = new Error(`lost the connection to ${address}: ${reason}`, { cause });
    this.#verifier.stop();
    this.#lastError = error;
    if (lasted > STABLE_AFTER) this.#failures = 0;
    this.logger.warn({}, `${error.message}; reconnecting`);
    this.#retry(this.lostToStall);
    this.emit('disconnect', { url: address, error, silent: cause.message === 'Heartbeat timeout' });
  }

  #failed(url: URL, cause: unknown): void {
    const address = withoutCredentials(url);
    const error = new Error(`cannot connect to ${address}: ${messageOf(cause)}`, { cause });
    // Another node may still accept the connection, so a refusal counts only once every URL has been tried.
    const refused = cause instanceof BrokerError && this.#failures + 1 >= this.dialer.urls.length;
    const newProblem = cause instanceof CredentialsError && cause.message !== this.#credentialsProblem;
    if (newProblem) this.#credentialsProblem = cause.message;
    if (refused && !this.refusal) this.logger.error({}, error.message);
    else if (!this.#lastError || newProblem) this.logger.warn({}, `${error.message}; retrying`);
    if (refused) this.refusal = error;
    else if (this.dialer.urls.length === 1 || cause instanceof CredentialsError) this.refusal = undefined;
    this.#lastError = error;
    this.#retry();
    this.emit('connectFailed', { url: address, error, refused });
  }

  /** Schedules a reconnect. An event-loop stall is not the broker node's fault, so that node is retried at once. */
  #retry(afterStall = false): void {
    const attempt = this.#attempt;
    this.#attempt = undefined;
    // amqplib only half-closes a dead socket, which could then keep the process alive.
    attempt?.abort();
    if (afterStall) {
      this.#timer = setTimeout(() => void this.start());
      return;
    }
    this.dialer.nextUrl();
    const round = Math.floor(this.#failures++ / this.dialer.urls.length);
    const delay = this.refusal ? backoff(round + 5, 1500) : backoff(round, 1000 / this.dialer.urls.length);
    this.#timer = setTimeout(() => void this.start(), delay);
    // If the broker has never accepted a connection, let the process exit with the refusal rather than keep retrying.
    if (this.refusal && !this.#everConnected) this.#timer.unref();
  }
}
