import { isDate } from 'node:util/types';
import { isRecord } from '../../base/options.js';

/** What the `credentials` option returns. */
export interface Credentials {
  /** The user name. It may be empty with an OAuth 2 token, for which RabbitMQ ignores it. */
  username: string;
  /** A password or a token. */
  password: string;
  /** A Date or Unix milliseconds. `credentials` is called again before then. Default: a JWT's `exp`, else never. */
  expiresAt?: Date | number | undefined;
}

export type CredentialsProvider = () => Credentials | Promise<Credentials>;

/** Credentials that have been checked. Times are Unix milliseconds, and Infinity means never. */
export interface Secret {
  username: string;
  password: string;
  /** The `credentials` function is called again before this time. */
  renewBy: number;
  /** The broker is expected to refuse the secret from this time on. */
  expiresAt: number;
}

/** There are no usable credentials for now. The message holds no secret, so it can be logged. */
export class CredentialsError extends Error {}

/** A smaller `expiresAt` is refused as probably seconds: 1e11 ms is in 1973, and 1e11 s is in the year 5138. */
const EARLIEST_EXPIRY = 1e11;

/** The `exp` of a JWT in Unix milliseconds, or Infinity for any other password. The broker checks the signature. */
export function tokenExpiry(password: string): number {
  const payload = /^[\w-]+\.([\w-]+)\.[\w-]*$/.exec(password)?.[1];
  if (!payload) return Infinity;
  try {
    const { exp } = JSON.parse(Buffer.from(payload, 'base64url').toString());
    return typeof exp === 'number' ? exp * 1000 : Infinity;
  } catch {
    return Infinity;
  }
}

/** Calls the `credentials` function. Rejects with a CredentialsError if it fails, on timeout, or on abort. */
export async function askFor(provider: CredentialsProvider, timeout: number, signal: AbortSignal): Promise<Secret> {
  let giveUp!: () => void;
  const late = new Promise<never>((_resolve, reject) => {
    giveUp = (): void => reject(new CredentialsError(`the credentials function gave no answer within ${timeout} ms`));
  });
  const timer = setTimeout(giveUp, timeout);
  signal.addEventListener('abort', giveUp);
  try {
    return toSecret(await Promise.race([late, provider()]));
  } catch (error) {
    throw error instanceof CredentialsError ? error : describeThrown(error);
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', giveUp);
  }
}

/** An HTTP client's error may quote its request or the response, so only a system error code is passed on. */
function describeThrown(error: unknown): CredentialsError {
  const code = [error, isRecord(error) && error.cause]
    .map((each) => isRecord(each) && each.code)
    .find((each) => typeof each === 'string' && /^E[A-Z_]{2,40}$/.test(each));
  return new CredentialsError(
    `the credentials function threw${code ? ` ${code}` : ''} (its message is not shown, since it may hold a secret)`,
  );
}

function toSecret(value: unknown): Secret {
  const invalid = (what: string): Error => new CredentialsError(`the credentials function must return ${what}`);
  // A NUL character separates the fields of a PLAIN login.
  const isText = (field: unknown): field is string => typeof field === 'string' && !field.includes('\0');
  if (!isRecord(value)) throw invalid('an object with a username and a password');
  const { username, password, expiresAt } = value;
  if (!isText(username)) throw invalid('a username that is a string without NUL characters');
  if (!isText(password) || !password) throw invalid('a password that is a non-empty string without NUL characters');
  const stated = isDate(expiresAt) ? expiresAt.getTime() : (expiresAt ?? Infinity);
  if (typeof stated !== 'number' || !(stated >= EARLIEST_EXPIRY)) {
    throw invalid('an expiresAt that is a Date or Unix milliseconds, not seconds or a duration');
  }
  const exp = tokenExpiry(password);
  return { username, password, renewBy: Math.min(stated, exp), expiresAt: exp < Infinity ? exp : stated };
}
