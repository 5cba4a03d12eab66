import { createPublicKey, createSecretKey } from 'node:crypto';
import { errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose';
import { LRUCache } from 'lru-cache';
import type { Logger } from '../../base/log.js';
import type { Problem } from '../../http/response/problem.js';
import type { ConfigFile } from '../config/schema.js';
import { KeysUnavailable, RemoteKeySet } from './jwks.js';

/** A subject is unique only within its issuer. The issuer is empty for a token that names none. */
export interface Identity {
  subject: string;
  issuer: string;
  payload: JWTPayload;
  /** The part of the payload that `auth.claims` passes on to workers. */
  claims: Record<string, unknown> | undefined;
}

/** Returns the token's identity, or the problem to answer with. Returns synchronously for a cached token. */
export type Authenticate = (
  authorization: string | undefined,
  logger: Logger,
) => Identity | Promise<Identity | Problem>;

/** The keys that verify tokens. `version` changes with them, and is `undefined` while they may be out of date. */
interface KeySource {
  readonly version: unknown;
  keyFor(...args: [...Parameters<JWTVerifyGetKey>, logger: Logger]): ReturnType<JWTVerifyGetKey>;
}

/** The clock skew, in seconds, that is allowed when checking `exp` and `nbf`. */
const CLOCK_TOLERANCE = 5;
/** The size of the cache of verified tokens, as a total number of characters. */
const REMEMBERED_SIZE = 8 * 1024 * 1024;

type AuthConfig = NonNullable<ConfigFile['auth']>;

/** Throws if the settings cannot work. */
export function createAuthenticate(config: AuthConfig): Authenticate {
  const keys = keySource(config);
  const { issuer, audience, claims: listed, requireExpiry } = config;
  const options = { issuer, audience, clockTolerance: CLOCK_TOLERANCE, requiredClaims: requireExpiry ? ['exp'] : [] };
  const refuse = (detail: string): Problem => ({ status: 401, code: 'UNAUTHORIZED', detail });

  const verified = new LRUCache<string, { identity: Identity; version: unknown }>({
    maxSize: REMEMBERED_SIZE,
    sizeCalculation: (_entry, authorization) => authorization.length,
  });

  async function verify(authorization: string, logger: Logger): Promise<Identity | Problem> {
    const { version } = keys;
    const token = /^Bearer +(\S+)$/i.exec(authorization)?.[1];
    if (!token) return refuse('A bearer token is required.');
    const keyFor: JWTVerifyGetKey = (header, input) => keys.keyFor(header, input, logger);
    try {
      const { payload } = await jwtVerify(token, keyFor, options);
      const { sub, iss } = payload;
      if (typeof sub !== 'string' || sub === '') return refuse('The token has no "sub" claim.');
      const claims = listed && Object.fromEntries(Object.entries(payload).filter(([name]) => listed.includes(name)));
      const identity = { subject: sub, issuer: typeof iss === 'string' ? iss : '', payload, claims };
      if (version) verified.set(authorization, { identity, version });
      return identity;
    } catch (error) {
      if (error instanceof KeysUnavailable) {
        return {
          status: 503,
          code: 'UNAVAILABLE',
          detail: 'The keys for checking tokens cannot be fetched.',
          delivered: 'no',
        };
      }
      if (error instanceof errors.JWTExpired) return refuse('The token has expired.');
      if (error instanceof errors.JWTClaimValidationFailed && error.claim === 'exp' && error.reason === 'missing')
        return refuse('The token has no "exp" claim.');
      if (error instanceof errors.JWTClaimValidationFailed)
        return refuse(`The token's "${error.claim}" claim is not accepted.`);
      return refuse('The token is not valid.');
    }
  }

  return (authorization = '', logger) => {
    const known = verified.get(authorization);
    return known && known.version === keys.version && isCurrent(known.identity.payload)
      ? known.identity
      : verify(authorization, logger);
  };
}

function isCurrent({ nbf = -Infinity, exp = Infinity }: JWTPayload): boolean {
  const now = Math.floor(Date.now() / 1000);
  return nbf <= now + CLOCK_TOLERANCE && exp > now - CLOCK_TOLERANCE;
}

/** jose accepts only the algorithms that fit a key's type, so a public key can never serve as an HMAC secret. */
function keySource({ secret, publicKey, jwks }: AuthConfig): KeySource {
  if ([secret, publicKey, jwks].filter(Boolean).length !== 1)
    throw new Error('expected exactly one of secret, publicKey and jwks');
  if (jwks) return new RemoteKeySet(jwks);
  if (secret && Buffer.byteLength(secret) < 32) throw new Error('expected a secret of at least 32 bytes');
  try {
    const key = secret ? createSecretKey(Buffer.from(secret)) : createPublicKey(publicKey as string);
    return { version: key, keyFor: () => key };
  } catch {
    throw new Error('expected publicKey to be a PEM public key or certificate');
  }
}
