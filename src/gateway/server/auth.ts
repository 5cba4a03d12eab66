import { createPublicKey, createSecretKey } from 'node:crypto';
import { errors, type JWTPayload, type JWTVerifyGetKey, jwtVerify } from 'jose';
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

/** Resolves to whose token it is, or to the problem to answer with. */
export type Authenticate = (authorization: string | undefined, logger: Logger) => Promise<Identity | Problem>;

type AuthConfig = NonNullable<ConfigFile['auth']>;

/** Throws if the settings cannot work. */
export function createAuthenticate(config: AuthConfig): Authenticate {
  const keys = keySource(config);
  const { issuer, audience, claims: listed, requireExpiry } = config;
  const options = { issuer, audience, clockTolerance: 5, requiredClaims: requireExpiry ? ['exp'] : [] };
  const refuse = (detail: string): Problem => ({ status: 401, code: 'UNAUTHORIZED', detail });

  return async (authorization, logger) => {
    const token = /^Bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
    if (!token) return refuse('A bearer token is required.');
    try {
      const { payload } = await jwtVerify(token, keys(logger), options);
      const { sub, iss } = payload;
      if (typeof sub !== 'string' || sub === '') return refuse('The token has no "sub" claim.');
      const claims = listed && Object.fromEntries(Object.entries(payload).filter(([name]) => listed.includes(name)));
      return { subject: sub, issuer: typeof iss === 'string' ? iss : '', payload, claims };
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
  };
}

/** jose accepts only the algorithms that fit a key's type, so a public key can never serve as an HMAC secret. */
function keySource({ secret, publicKey, jwks }: AuthConfig): (logger: Logger) => JWTVerifyGetKey {
  if ([secret, publicKey, jwks].filter(Boolean).length !== 1)
    throw new Error('expected exactly one of secret, publicKey and jwks');
  if (jwks) {
    const keySet = new RemoteKeySet(jwks);
    return (logger) => (header, token) => keySet.keyFor(header, token, logger);
  }
  if (secret && Buffer.byteLength(secret) < 32) throw new Error('expected a secret of at least 32 bytes');
  try {
    const key = secret ? createSecretKey(Buffer.from(secret)) : createPublicKey(publicKey as string);
    return () => () => key;
  } catch {
    throw new Error('expected publicKey to be a PEM public key or certificate');
  }
}
