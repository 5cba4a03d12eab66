import { brand } from '../base/copies.js';
import { isRecord } from '../base/options.js';
import type { Message } from '../wire/message.js';

export const RECORD_VERSION = 1;

/** What is known about a long call when it is accepted. */
export interface Accepted {
  /** The name of the HTTP route that made the call. */
  route: string;
  /** A hash of the caller's subject. */
  owner: string;
  /** A hash of the issuer of the caller's token. Gateways that do not know this field go by `owner` alone. */
  issuer?: string;
  /** Unix milliseconds. */
  deadline: number;
  /** How long the record is kept after its outcome, or after its deadline if there is none. */
  retention: number;
  /** With an idempotency key: hashes of the caller and key, and of the request. */
  key?: string;
  fingerprint?: string;
  /** A hash of the request that ignores its layout. Records of earlier releases have none. */
  canonical?: string;
  /** The first request's params and query, which a route's `respond` gets when it answers a poll or a retry. */
  request?: { params: object; query: object };
}

export type Outcome = { kind: 'reply'; reply: Message } | { kind: 'cancelled' };

export interface ResultRecord extends Accepted {
  id: string;
  /** The latest progress report, as JSON. */
  progress?: string;
  outcome?: Outcome;
}

/** From `createMemoryStore` or `createRedisStore`. Its other members are not public. */
export interface ResultStore {
  close(): Promise<void>;
}

/** The internal interface of a store. Every operation is atomic, and rejects if the store cannot be reached. */
export interface Records extends ResultStore {
  /** Whether the store can be reached, as far as is known. */
  readonly up: boolean;
  /** Whether its records outlive this process. */
  readonly lasting: boolean;
  /** Whether the store has failed or refused anything since this time on the `performance.now()` clock. */
  failedSince(time: number): boolean;
  /** An id that is the same in every process that shares the store. Waits for a first connection. */
  identity(): Promise<string>;
  /**
   * Creates a record, unless another record holds `otherKey` or the call's idempotency key. In that case it resolves to
   * the holder's id. The records in `ignored` do not count as holders.
   */
  create(id: string, accepted: Accepted, ignored?: string[], otherKey?: string): Promise<string | undefined>;
  /** Resolves to the id of the record that has this idempotency key. */
  holderOf(key: string): Promise<string | undefined>;
  read(id: string): Promise<ResultRecord | undefined>;
  /** Stores the latest progress report, unless the record is unknown or complete. */
  report(id: string, progress: string): Promise<void>;
  /**
   * Stores the outcome unless the record already has an outcome, and resolves to whether it was stored. Giving the
   * record's idempotency key, if it is known, saves Redis a command.
   */
  complete(id: string, outcome: Outcome, key?: string): Promise<boolean>;
  /**
   * Keeps a reply whose record is gone for a short while, and announces it, since a call may still wait for it in some
   * process. Does nothing if the record exists.
   */
  keepOrphan(id: string, reply: Message): Promise<void>;
  readOrphan(id: string): Promise<Outcome | undefined>;
  /** Removes the record and frees its idempotency key. */
  remove(id: string): Promise<void>;
  /**
   * Calls the listener when a record is completed or removed, and without an id if any record may have changed.
   * Returns a function that stops listening.
   */
  onChange(listener: (id?: string) => void): () => void;
}

/** A full store refuses new calls, and never evicts the records of accepted ones. */
export class StoreFull extends Error {}
brand({ StoreFull });

/** A record that names no issuer belongs to its subject, whoever issued the token. */
export const isFromIssuer = (record: Accepted, issuer: string | undefined): boolean =>
  record.issuer === undefined || issuer === undefined || record.issuer === issuer;

export const lifetimeOf = ({ deadline, retention }: Accepted): number =>
  Math.ceil(Math.max(deadline - Date.now(), 0) + retention);

/** A store keeps a Buffer in JSON as `Buffer#toJSON` writes it. This makes a Buffer of that again. */
export function reviveBuffer(value: unknown): unknown {
  const isBuffer = isRecord(value) && value.type === 'Buffer' && Object.keys(value).length === 2;
  return isBuffer && Array.isArray(value.data) ? Buffer.from(value.data) : value;
}
