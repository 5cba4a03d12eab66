import { unescape as percentDecode } from 'node:querystring';
import {
  type CryptoKey,
  createLocalJWKSet,
  errors,
  type FlattenedJWSInput,
  flattenedVerify,
  type JSONWebKeySet,
  type JWSHeaderParameters,
} from 'jose';
import { type Logger, messageOf } from '../../base/log.js';
import { within } from '../../base/time.js';

/** A token cannot be verified, because the identity provider's keys cannot be fetched or imported. */
export class KeysUnavailable extends Error {}

type Keys = ReturnType<typeof createLocalJWKSet>;

const MAX_AGE = 600_000;
/** Anyone can send a token with an unknown key, so such a token causes a fetch only this long after the last fetch. */
const COOLDOWN = 30_000;
const FETCH_TIMEOUT = 5000;
/** How long a request waits for a refresh before it falls back on the old keys. */
const REFRESH_WAIT = 1000;
const FIRST_RETRY = 1000;
const LONGEST_RETRY = 10_000;

/** A provider's JSON Web Key Set. The last keys that were fetched stay in use until a fetch succeeds. */
export class RemoteKeySet {
  readonly #url: URL;
  readonly #headers: Record<string, string> = {
    accept: 'application/json, application/jwk-set+json',
    'user-agent': 'stashbridge',
  };
  #keys: Keys | undefined;
  #fetching: Promise<void> | undefined;
  /** When the last fetch ended. */
  #triedAt = -Infinity;
  /** How many fetches in a row have failed. `#reason` says why the last one failed. */
  #failures = 0;
  #reason: string | undefined;

  /** Throws if the URL cannot work. Fetches nothing until a token comes. */
  constructor(url: string) {
    if (!URL.canParse(url) || !/^https?:/.test(url)) throw new Error('expected jwks to be an https:// or http:// URL');
    this.#url = new URL(url);
    const { username, password } = this.#url;
    // `fetch` refuses a URL with credentials, and quotes it in its error.
    if (username || password)
      this.#headers.authorization = `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}`;
    this.#url.username = '';
    this.#url.password = '';
  }

  /** Identifies the current keys, for the token cache. It is `undefined` once a refresh is due. */
  get version(): unknown {
    return this.#isDue(MAX_AGE) ? undefined : this.#keys;
  }

  /** The key to verify a token with. Rejects with KeysUnavailable, or with jose's error if the token is at fault. */
  async keyFor(header: JWSHeaderParameters, token: FlattenedJWSInput, logger: Logger): Promise<CryptoKey> {
    const refresh = this.#refresh(MAX_AGE, logger);
    if (!this.#keys) await refresh;
    else if (refresh && this.#failures === 0) await within(REFRESH_WAIT, refresh);
    try {
      return await this.#select(header, token);
    } catch (error) {
      const unknown = error instanceof errors.JWKSNoMatchingKey;
      if (!unknown && !(error instanceof errors.JWSSignatureVerificationFailed)) throw error;
      // The provider may have a new key.
      await this.#refresh(COOLDOWN, logger);
      if (unknown && this.#failures > 0) throw new KeysUnavailable();
      return this.#select(header, token);
    }
  }

  async #select(header: JWSHeaderParameters, token: FlattenedJWSInput): Promise<CryptoKey> {
    if (!this.#keys) throw new KeysUnavailable();
    let candidates: AsyncIterable<CryptoKey> | CryptoKey[];
    try {
      const key = await this.#keys(header, token);
      if (header.kid !== undefined) return key;
      candidates = [key];
    } catch (error) {
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JOSENotSupported) throw error;
      // Anything else means that the provider's key cannot be imported.
      if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw new KeysUnavailable();
      candidates = error;
    }
    for await (const key of candidates) if (await flattenedVerify(token, key).then(Boolean, () => false)) return key;
    throw new errors.JWSSignatureVerificationFailed();
  }

  /** A fetch is due when the keys are older than `maxAge`, or it is time for a retry. */
  #isDue(maxAge: number): boolean {
    const pause = this.#failures > 0 ? Math.min(FIRST_RETRY * 2 ** (this.#failures - 1), LONGEST_RETRY) : maxAge;
    // `Math.abs` keeps a system clock that is set back from delaying the next fetch.
    return Math.abs(Date.now() - this.#triedAt) >= pause;
  }

  /** Starts or joins a fetch if one is due. */
  #refresh(maxAge: number, logger: Logger): Promise<void> | undefined {
    if (!this.#isDue(maxAge)) return undefined;
    this.#fetching ??= this.#update(logger);
    return this.#fetching;
  }

  async #update(logger: Logger): Promise<void> {
    try {
      this.#keys = await this.#download();
      this.#failures = 0;
      this.#reason = undefined;
    } catch (error) {
      this.#failures++;
      const reason = reasonFor(error);
      // The query is left out, because it may hold an API key.
      const where = this.#url.origin + this.#url.pathname;
      const effect = this.#keys ? 'The known keys stay in use.' : 'Requests with a token get 503.';
      if (reason !== this.#reason) logger.warn({}, `Cannot fetch the JWKS at ${where}: ${reason}. ${effect}`);
      this.#reason = reason;
    } finally {
      this.#triedAt = Date.now();
      this.#fetching = undefined;
    }
  }

  async #download(): Promise<Keys> {
    const signal = AbortSignal.timeout(FETCH_TIMEOUT);
    const response = await fetch(this.#url, { headers: this.#headers, redirect: 'manual', signal });
    if (response.status !== 200) {
      await response.body?.cancel();
      const redirect = response.headers.has('location') ? ', and redirects are not followed' : '';
      throw new Error(`it answered ${response.status}${redirect}`);
    }
    return createLocalJWKSet((await response.json()) as JSONWebKeySet);
  }
}

function reasonFor(error: unknown): string {
  // A JSON parse error is not logged, because it quotes the response, which may echo the request's credentials.
  if (error instanceof SyntaxError || error instanceof errors.JWKSInvalid)
    return 'the answer is not a JSON Web Key Set';
  if (!(error instanceof Error)) return messageOf(error);
  return error.name === 'TimeoutError' ? `no answer within ${FETCH_TIMEOUT} ms` : messageOf(error.cause ?? error);
}
