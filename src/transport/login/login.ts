import { setTimeout as sleep } from 'node:timers/promises';
import { type Logger, messageOf } from '../../base/log.js';
import { backoff, ignore, MAX_DELAY } from '../../base/time.js';
import { connectAmqp } from '../amqp/connection.js';
import { LOGIN_REFUSED } from '../amqp/handshake.js';
import { BrokerError, type Connection, type ConnectOptions } from '../transport.js';
import { askFor, CredentialsError, type CredentialsProvider, type Secret } from './credentials.js';

/** A secret may be rotated between fetching it and logging in, so this many refused logins count as temporary. */
const FORGIVEN_REFUSALS = 2;
const MIN_RENEWAL_DELAY = 100;
const MAX_RETRY_DELAY = 5000;
const DELAY_AFTER_EXPIRY = 1000;

const hasExpired = (secret: Secret): boolean => secret.expiresAt <= Date.now();

/** Renews after half the remaining time, which leaves room for retries and for a broker whose clock is ahead. */
function renewalDelay({ renewBy }: Secret): number {
  const left = renewBy - Date.now();
  return left > 0 ? Math.min(Math.max(left / 2, MIN_RENEWAL_DELAY), MAX_DELAY) : DELAY_AFTER_EXPIRY;
}

/** Logs in with what the `credentials` option returns, and keeps the secret of each connection up to date. */
export class Login {
  #refusals = 0;

  constructor(
    private readonly provider: CredentialsProvider,
    private readonly timeout: number,
    private readonly logger: Logger,
  ) {}

  ask(signal: AbortSignal): Promise<Secret> {
    return askFor(this.provider, this.timeout, signal);
  }

  /** Connects, and renews the secret until `options.signal` aborts. Calls `replace` if a renewal needs a reconnect. */
  async connect(
    url: URL,
    options: ConnectOptions,
    secret: Secret,
    replace: (reason: Error) => void,
  ): Promise<Connection> {
    try {
      const connection = await connectAmqp(url, { ...options, login: secret });
      this.#refusals = 0;
      this.#keepFresh(connection, secret, options.signal).then((reason) => reason && replace(reason), ignore);
      return connection;
    } catch (error) {
      if (!(error instanceof BrokerError && error.message === LOGIN_REFUSED)) throw error;
      if (hasExpired(secret)) throw new CredentialsError('the login was refused, since the credentials have expired');
      throw this.#refusals++ < FORGIVEN_REFUSALS ? new Error(error.message) : error;
    }
  }

  /** Renews the secret in a loop. Resolves to the reason if the connection must be replaced. Rejects on abort. */
  async #keepFresh(connection: Connection, first: Secret, signal: AbortSignal): Promise<Error | undefined> {
    let current = first;
    let failures = 0;
    let logged: string | undefined;
    while (current.renewBy < Infinity) {
      const retryDelay = failures > 0 ? backoff(failures + 2, MAX_RETRY_DELAY) : Infinity;
      await sleep(Math.min(renewalDelay(current), retryDelay), undefined, { signal, ref: false });
      try {
        const next = await this.ask(signal);
        signal.throwIfAborted();
        const changed = next.username !== current.username || next.password !== current.password;
        // The broker closes the connection if it is sent an expired token. But if the old and the new token both look
        // expired, our own clock may be wrong, so the new token is sent anyway.
        if (hasExpired(next) && !(changed && hasExpired(current))) {
          throw new CredentialsError('the newest credentials have already expired');
        }
        if (next.username !== current.username) return new Error('the user name of the credentials has changed');
        if (changed) await connection.updateSecret?.(next.password);
        current = next;
        failures = 0;
        logged = undefined;
      } catch (error) {
        signal.throwIfAborted();
        if (!(error instanceof CredentialsError))
          return new Error(`the new secret was not accepted: ${messageOf(error)}`);
        failures++;
        const line = `Cannot renew the broker credentials: ${error.message}; retrying`;
        if (line !== logged) this.logger.warn({}, line);
        logged = line;
      }
    }
    return undefined;
  }
}
