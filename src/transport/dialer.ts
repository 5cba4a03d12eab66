import type { Logger } from '../base/log.js';
import { MAX_DELAY } from '../base/time.js';
import { Addresses } from './addresses.js';
import { connectAmqp } from './amqp/connection.js';
import type { Secret } from './login/credentials.js';
import { Login } from './login/login.js';
import { checkCertificateLogin, unknownMechanismWarning } from './login/mechanism.js';
import { connectMemory } from './memory/connection.js';
import { type ConnectionOptions, parseUrls, unusedTlsWarning } from './settings.js';
import type { Connection, ConnectOptions } from './transport.js';

const DEFAULT_HEARTBEAT = 5;

type DialOptions = Pick<ConnectOptions, 'signal' | 'onClose' | 'onBlocked'> & { heartbeat?: number };

/** Opens connections with the given options, and tracks which URL to try next. */
export class Dialer {
  readonly urls: URL[];
  readonly connectTimeout: number;
  readonly #login: Login | undefined;
  /** The address rotation of each URL's host, in the same order as `urls`. */
  readonly #addresses: Addresses[];
  #index = 0;
  /** The broker's limit on the heartbeat, if it is lower than the heartbeat that was asked for. */
  #heartbeatLimit: number | undefined;

  constructor(
    private readonly options: ConnectionOptions,
    logger: Logger,
  ) {
    this.urls = parseUrls(options.url);
    this.#addresses = this.urls.map(() => new Addresses(options.tls?.lookup));
    this.connectTimeout = Math.min(options.connectTimeout ?? 5000, MAX_DELAY);
    checkCertificateLogin(options);
    if (options.credentials) this.#login = new Login(options.credentials, this.connectTimeout, logger);
    for (const warning of [unusedTlsWarning(options), unknownMechanismWarning(this.urls)]) {
      if (warning) logger.warn({}, warning);
    }
  }

  get url(): URL {
    return this.urls[this.#index] as URL;
  }

  /** The heartbeat to request from the broker, in seconds. A `heartbeat` in the URL overrides the option. */
  get #wantedHeartbeat(): number {
    return Number(this.url.searchParams.get('heartbeat') ?? this.options.heartbeat ?? DEFAULT_HEARTBEAT);
  }

  /** The heartbeat of the latest connection, in seconds. */
  get heartbeat(): number {
    return this.#heartbeatLimit ?? this.#wantedHeartbeat;
  }

  /** Records the heartbeat that a new connection negotiated. Returns a warning if the broker has lowered it. */
  adoptHeartbeat({ heartbeat = Infinity }: Connection): string | undefined {
    const wanted = this.#wantedHeartbeat;
    this.#heartbeatLimit = heartbeat < wanted ? heartbeat : undefined;
    if (this.#heartbeatLimit === undefined) return undefined;
    return `The broker has lowered the heartbeat from ${wanted} s to ${heartbeat} s; to use ${wanted} s, also raise heartbeat in rabbitmq.conf`;
  }

  /**
   * The shortest event-loop stall, in milliseconds, that can lose the connection. The broker waits for two heartbeat
   * intervals, but an idle connection may already have been silent for one interval. A firewall can drop a connection
   * before a long heartbeat is due, so the threshold never exceeds the default heartbeat.
   */
  get stallThreshold(): number {
    const { heartbeat } = this;
    return this.url.protocol !== 'memory:' && heartbeat > 0 ? Math.min(heartbeat, DEFAULT_HEARTBEAT) * 1000 : Infinity;
  }

  nextUrl(): void {
    this.#addresses[this.#index]?.next();
    this.#index = (this.#index + 1) % this.urls.length;
  }

  /** Returns `undefined` unless the `credentials` option applies to the current URL. */
  askForSecret(signal: AbortSignal): Promise<Secret> | undefined {
    return this.url.protocol === 'memory:' ? undefined : this.#login?.ask(signal);
  }

  /** Opens a connection. Calls `replace` later if renewed credentials can be used only by reconnecting. */
  dial(
    url: URL,
    given: DialOptions,
    secret: Secret | undefined,
    replace: (reason: Error) => void,
  ): Promise<Connection> {
    const { name, heartbeat, tls } = this.options;
    const lookup = this.#addresses[this.#index]?.lookup;
    const options = { name: name ?? 'stashbridge', heartbeat: heartbeat ?? DEFAULT_HEARTBEAT, tls, lookup, ...given };
    if (secret && this.#login) return this.#login.connect(url, options, secret, replace);
    return (url.protocol === 'memory:' ? connectMemory : connectAmqp)(url, options);
  }

  /** Opens a second connection to the same node, with no recovery. The caller must close it and abort the signal. */
  async dialAgain(options: Required<DialOptions>): Promise<Connection> {
    const url = new URL(this.url);
    url.searchParams.delete('heartbeat');
    const asking = this.askForSecret(options.signal);
    return this.dial(url, options, asking && (await asking), options.onClose);
  }
}
