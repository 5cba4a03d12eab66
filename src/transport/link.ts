import { setTimeout as sleep } from 'node:timers/promises';
import { Emitter } from '../base/events.js';
import { type Logger, messageOf } from '../base/log.js';
import { backoff, ignore, MAX_DELAY, within } from '../base/time.js';
import { connectAmqp } from './amqp/connection.js';
import { CredentialsError } from './login/credentials.js';
import { Login } from './login/login.js';
import { checkCertificateLogin, unknownMechanismWarning } from './login/mechanism.js';
import { connectMemory } from './memory/connection.js';
import { type ConnectionOptions, parseUrls, unusedTlsWarning, withoutCredentials } from './settings.js';
import { StallWatch } from './stall-watch.js';
import { BrokerError, type Channel, type Connection, type ConnectOptions, UnansweredError } from './transport.js';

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

interface LinkEvents extends ConnectionEvents {
  /** The event loop did not run for so long that the broker may have dropped the connection. */
  stall: undefined;
  /** The connection has outlived a stall. */
  survived: undefined;
}

/** How long to wait for an answer when there is something better to do than to ask again. */
export const ANSWER_TIMEOUT = 3000;
/** How long to wait for an answer otherwise. */
export const SETUP_TIMEOUT = 10_000;
/** An operation counts as unanswered only after the broker has answered this many later ones. */
const OVERTAKEN_BY = 3;
const DEFAULT_HEARTBEAT = 5;
/** How long a connection has to prove itself after a stall that it is unlikely to have outlived. */
const PROBE_TIMEOUT = 1000;
const CLOSE_TIMEOUT = 500;
/** A connection that lasts this long was a success, and the next loss starts its backoff afresh. */
const STABLE_AFTER = 100;

/**
 * Stays connected to one of the URLs until it is closed. amqplib's own recovery knows a single URL and
 * retries a wrong password in silence, so it is not used.
 */
export class Link extends Emitter<LinkEvents> {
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
  /** Whether the last connection was lost during or just after a stall. */
  lostToStall = false;
  #stalls: StallWatch | undefined;
  /** Set from a stall until the connection has answered or is lost. */
  #doubt: { stall: string } | undefined;
  #recoveredAt = -Infinity;
  #lastError: Error | undefined;
  /** What was last logged about the `credentials` option, so that a fault that lasts is logged once. */
  #credentialsProblem: string | undefined;
  /** Why the connection is being closed in order to open another. */
  #replacing: Error | undefined;
  readonly #login: Login | undefined;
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
    checkCertificateLogin(options);
    if (options.credentials) this.#login = new Login(options.credentials, this.#connectTimeout, logger);
    for (const warning of [unusedTlsWarning(options), unknownMechanismWarning(this.#urls)]) {
      if (warning) logger.warn({}, warning);
    }
  }

  /** Why nothing can be sent now, if that is so. */
  get problem(): string | undefined {
    if (this.connection) return this.blocked && `the broker has blocked publishers (${this.blocked})`;
    return (this.refusal ?? this.#lastError)?.message ?? 'the connection to the broker is not open yet';
  }

  /** The heartbeat that is asked for, in seconds. One in the URL overrides the option. */
  get heartbeat(): number {
    return Number(this.#url.searchParams.get('heartbeat') ?? this.options.heartbeat ?? DEFAULT_HEARTBEAT);
  }

  /**
   * The shortest stall, in milliseconds, that can cost the connection. The broker waits for two heartbeats, but an idle
   * connection may have used up one. The broker can also agree to a shorter heartbeat than a long one that was asked for.
   */
  get stallThreshold(): number {
    const { heartbeat } = this;
    return this.#url.protocol !== 'memory:' && heartbeat > 0 ? Math.min(heartbeat, DEFAULT_HEARTBEAT) * 1000 : Infinity;
  }

  get #connectTimeout(): number {
    return Math.min(this.options.connectTimeout ?? 5000, MAX_DELAY);
  }

  get #url(): URL {
    return this.#urls[this.#index] as URL;
  }

  /**
   * Whether the connection looks open but may have been dropped during a stall, so that whatever is written may be
   * lost. That ends with a `survived` or a `disconnect` event.
   */
  inDoubt(): boolean {
    this.#stalls?.check();
    return this.#doubt !== undefined;
  }

  /** If the error names the broker's `max_message_size`, stores that in `maxMessageBytes` and returns it. */
  learnFrom(error: unknown): number | undefined {
    const limit = error instanceof BrokerError && /larger than (?:configured )?max size (\d+)/.exec(error.message)?.[1];
    if (limit) this.maxMessageBytes = Number(limit);
    return limit ? this.maxMessageBytes : undefined;
  }

  /** Whether the link is down, blocked or in doubt, or has been since this moment of `performance.now()`. */
  disturbedSince(time: number): boolean {
    return time < this.#recoveredAt || this.problem !== undefined || this.inDoubt();
  }

  /** Repeats this link's events on its owner. */
  forwardTo(owner: Pick<Emitter<ConnectionEvents>, 'emit'>): void {
    for (const name of ['connect', 'disconnect', 'connectFailed', 'blocked', 'unblocked'] as const) {
      this.on(name, (payload) => owner.emit(name, payload));
    }
  }

  async start(): Promise<void> {
    const url = this.#url;
    const attempt = new AbortController();
    this.#attempt = attempt;
    const connectTimeout = this.#connectTimeout;
    const login = url.protocol === 'memory:' ? undefined : this.#login;
    let timer: NodeJS.Timeout | undefined;
    let openedAt = 0;
    try {
      const secret = login && (await login.ask(attempt.signal));
      if (attempt !== this.#attempt) return;
      timer = setTimeout(() => attempt.abort(), connectTimeout);
      const options: ConnectOptions = {
        name: this.options.name ?? 'stashbridge',
        heartbeat: this.options.heartbeat ?? DEFAULT_HEARTBEAT,
        tls: this.options.tls,
        signal: attempt.signal,
        onClose: (error) =>
          attempt === this.#attempt && this.#lost(url, this.#replacing ?? error, performance.now() - openedAt),
        onBlocked: (reason) => attempt === this.#attempt && this.#setBlocked(reason),
      };
      const connection = await (secret
        ? login.connect(url, options, secret, (reason) => attempt === this.#attempt && this.#replace(attempt, reason))
        : (url.protocol === 'memory:' ? connectMemory : connectAmqp)(url, options));
      openedAt = performance.now();
      if (attempt === this.#attempt) this.#opened(url, connection);
    } catch (error) {
      const cause = attempt.signal.aborted ? new Error(`no answer within ${connectTimeout} ms`) : error;
      if (attempt === this.#attempt) this.#failed(url, cause);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Opens a second connection to the same RabbitMQ node. The caller closes it and aborts the signal; nothing recovers it. */
  async connectAgain(options: Omit<ConnectOptions, 'name' | 'tls' | 'login'>): Promise<Connection> {
    const url = new URL(this.#url);
    url.searchParams.delete('heartbeat');
    const all = { ...options, name: this.options.name ?? 'stashbridge', tls: this.options.tls };
    if (url.protocol === 'memory:') return connectMemory(url, all);
    if (!this.#login) return connectAmqp(url, all);
    return this.#login.connect(url, all, await this.#login.ask(options.signal), options.onClose);
  }

  /**
   * Rejects with an `UnansweredError` if `work` hangs, as RabbitMQ 4 does for over a minute on a crashed node's queue.
   * The time that the broker takes over other round trips is not counted, so a slow or blocked connection and a busy
   * event loop only lengthen the wait.
   */
  async inTime<Result>(work: Promise<Result>, timeout: number): Promise<Result> {
    const { connection } = this;
    const settled = work.catch(ignore);
    for (let overtaken = 0; overtaken < OVERTAKEN_BY; overtaken += this.blocked ? 0 : 1) {
      if ((await within(timeout / OVERTAKEN_BY, settled)) || connection !== this.connection) return work;
      await Promise.race([settled, this.withChannel((channel) => channel.sync()).catch(ignore)]);
    }
    if (await within(0, settled)) return work;
    throw new UnansweredError(timeout);
  }

  /** Runs an operation that the broker may refuse or leave unanswered on a channel of its own, where it harms nothing else. */
  async withChannel<Result>(operation: (channel: Channel) => Promise<Result>, timeout?: number): Promise<Result> {
    if (!this.connection) throw new Error(this.problem);
    const channel = await this.connection.openChannel({ temporary: true });
    try {
      return await (timeout ? this.inTime(operation(channel), timeout) : operation(channel));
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
    this.#stopWatching();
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
    const threshold = this.stallThreshold;
    if (threshold < Infinity) this.#stalls = new StallWatch(threshold, (duration) => this.#stalled(duration));
    this.emit('connect', { url: withoutCredentials(url), reconnect });
  }

  /** Closes the connection in good order, so that the broker takes all that was sent. The next one follows as on any loss. */
  #replace(attempt: AbortController, reason: Error): void {
    const { connection } = this;
    this.connection = undefined;
    this.#lastError = this.#replacing = reason;
    void within(CLOSE_TIMEOUT, connection?.close()).then(() => attempt.abort());
  }

  #stopWatching(): void {
    this.#stalls?.stop();
    this.#stalls = this.#doubt = undefined;
  }

  #stalled(duration: number): void {
    const { heartbeat } = this;
    const doubt = { stall: `the event loop stalled for ${(duration / 1000).toFixed(1)} s` };
    this.#doubt = doubt;
    if (duration >= heartbeat * 1000) {
      this.logger.warn(
        { stalledMs: Math.round(duration), heartbeat },
        `No heartbeat could be sent: ${doubt.stall}, blocked by synchronous code or frozen with the process. ` +
          `The broker drops a connection that misses two heartbeats of ${heartbeat} s; ` +
          'move blocking work to a worker thread, or raise the heartbeat option',
      );
    }
    void this.#probe(doubt, duration > heartbeat * 2000 ? PROBE_TIMEOUT : this.#connectTimeout);
    this.emit('stall', undefined);
  }

  /** Ends the doubt with a round trip. A firewall may have forgotten the connection, so no answer means that it is dead. */
  async #probe(doubt: object, timeout: number): Promise<void> {
    // At its `channel_max`, a connection refuses the channel by itself. A socket that is closed shows within the wait.
    const roundTrip = this.withChannel((channel) => channel.sync()).catch(() => sleep(100, undefined, { ref: false }));
    // The second wait lets the socket be read once more, in case the answer came while this process was busy.
    const answered = (await within(timeout, roundTrip)) || (await within(50, roundTrip));
    if (!this.inDoubt() || doubt !== this.#doubt) return;
    // A broker that has blocked a connection neither answers nor expects heartbeats.
    if (!answered && !this.blocked) return this.#attempt?.abort();
    this.#doubt = undefined;
    this.#recoveredAt = performance.now();
    this.emit('survived', undefined);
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
    this.lostToStall = this.inDoubt();
    const reason = this.#doubt ? `${this.#doubt.stall} and sent no heartbeat (${cause.message})` : cause.message;
    const error = new Error(`lost the connection to ${address}: ${reason}`, { cause });
    this.#stopWatching();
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
    const refused = cause instanceof BrokerError && this.#failures + 1 >= this.#urls.length;
    const newProblem = cause instanceof CredentialsError && cause.message !== this.#credentialsProblem;
    if (newProblem) this.#credentialsProblem = cause.message;
    if (refused && !this.refusal) this.logger.error({}, error.message);
    else if (!this.#lastError || newProblem) this.logger.warn({}, `${error.message}; retrying`);
    if (refused) this.refusal = error;
    else if (this.#urls.length === 1 || cause instanceof CredentialsError) this.refusal = undefined;
    this.#lastError = error;
    this.#retry();
    this.emit('connectFailed', { url: address, error, refused });
  }

  /** After a stall nothing is wrong with the node, so it is tried again at once. */
  #retry(afterStall = false): void {
    const attempt = this.#attempt;
    this.#attempt = undefined;
    // amqplib only half-closes a dead socket, which could then keep the process alive.
    attempt?.abort();
    if (afterStall) {
      this.#timer = setTimeout(() => void this.start());
      return;
    }
    this.#index = (this.#index + 1) % this.#urls.length;
    const round = Math.floor(this.#failures++ / this.#urls.length);
    const delay = this.refusal ? backoff(round + 5, 1500) : backoff(round, 1000 / this.#urls.length);
    this.#timer = setTimeout(() => void this.start(), delay);
    // A program that was refused from the start should end with that error, not linger.
    if (this.refusal && !this.#everConnected) this.#timer.unref();
  }
}
