import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { RedisValue } from 'ioredis';
import { v4 as uuid } from 'uuid';
import { type Logger, loggerRule, toLogger } from '../../base/log.js';
import { checkOptions, record, rule, text } from '../../base/options.js';
import { ignore } from '../../base/time.js';
import { EMPTY } from '../../wire/body.js';
import type { Message } from '../../wire/message.js';
import {
  type Accepted,
  lifetimeOf,
  type Outcome,
  RECORD_VERSION,
  type Records,
  type ResultRecord,
  type ResultStore,
  reviveBuffer,
} from '../store.js';
import { RedisConnection, type RedisSettings } from './redis-connection.js';

export interface RedisStoreOptions {
  /** `redis://` or `rediss://`, with any password and database number. */
  url: string;
  /** What every key starts with. Default `'stashbridge:'`. */
  prefix?: string;
  /** For `rediss://`: `ca`, `cert`, `key` and the rest of `tls.connect`'s options. */
  tls?: TlsOptions;
  logger?: Logger | false;
}

export const redisUrl = rule(
  'a redis:// or rediss:// URL, with any / ? # % in the password percent-encoded',
  (url) => typeof url === 'string' && /^rediss?:\/\/./.test(url) && isWellFormed(url),
);

function isWellFormed(url: string): boolean {
  try {
    const { username, password } = new URL(url);
    decodeURIComponent(`${username}:${password}`);
    return true;
  } catch {
    return false;
  }
}

// In every script KEYS[1] is the record, ARGV[1] the prefix and ARGV[2] the id. A script may touch only the names
// in KEYS. So a script that finds an idempotency key in the record returns the key's name, for a second script to use.
const CREATE = `
  for index = #KEYS, 2, -1 do
    local holder = redis.call('GET', KEYS[index])
    if holder and not string.find(ARGV[6], ',' .. holder .. ',', 1, true) then return holder end
  end
  if KEYS[2] then redis.call('SET', KEYS[2], ARGV[2], 'PX', ARGV[5]) end
  redis.call('HSET', KEYS[1], 'version', ARGV[3], 'accepted', ARGV[4])
  redis.call('PEXPIRE', KEYS[1], ARGV[5])`;
const LOAD = `
  local json = redis.call('HGET', KEYS[1], 'accepted')
  if not json then return 0 end
  local accepted = cjson.decode(json)
  local key = accepted.key and ARGV[1] .. 'key:' .. accepted.key`;
const IF_PENDING = `${LOAD}
  if redis.call('HEXISTS', KEYS[1], 'outcome') == 1 then return 0 end`;
// Redis does not roll back a failed script, so `pcall` ignores the error of a user who may not publish.
const ANNOUNCE = `
  redis.pcall('PUBLISH', ARGV[1] .. 'changes', ARGV[2])`;
const REPORT = `${IF_PENDING}
  redis.call('HSET', KEYS[1], 'progress', ARGV[3])`;
// An outcome after the deadline lengthens the record's life, so its key's life must be lengthened in the same step.
const COMPLETE = `${IF_PENDING}
  if key and not KEYS[2] and accepted.deadline < tonumber(ARGV[5]) then return key end
  local retention = string.format('%d', math.ceil(accepted.retention))
  redis.call('HSET', KEYS[1], 'outcome', ARGV[3], 'body', ARGV[4])
  redis.call('PEXPIRE', KEYS[1], retention)
  if KEYS[2] then redis.call('PEXPIRE', KEYS[2], retention) end ${ANNOUNCE}
  return {retention, not KEYS[2] and key}`;
/** An orphan is a reply whose record is gone. It is kept long enough for a waiting gateway to reconnect and read it. */
const ORPHAN_LIFETIME = 60_000;
const KEEP_ORPHAN = `
  if redis.call('EXISTS', KEYS[1], KEYS[2]) > 0 then return 0 end
  redis.call('HSET', KEYS[2], 'outcome', ARGV[3], 'body', ARGV[4])
  redis.call('PEXPIRE', KEYS[2], ${ORPHAN_LIFETIME}) ${ANNOUNCE}
  return {}`;
const REMOVE = `${LOAD}
  redis.call('DEL', KEYS[1]) ${ANNOUNCE}
  return {'0', key}`;
const EXPIRE_KEY = `
  if redis.call('GET', KEYS[2]) == ARGV[2] then redis.call('PEXPIRE', KEYS[2], ARGV[3]) end`;

/**
 * 0: nothing changed. A string: run the script again with this idempotency key in KEYS. A list: the record changed, and
 * this idempotency key is to get this lifetime.
 */
type ChangeAnswer = 0 | string | [lifetime?: string, key?: string | null];

/**
 * Keeps results in Redis, for any number of gateways. It connects at once and reconnects by itself.
 *
 * @example
 * app.use(results(bridge, { store: createRedisStore({ url: 'redis://127.0.0.1:6379' }) }));
 */
export function createRedisStore(options: RedisStoreOptions): ResultStore {
  checkOptions('createRedisStore', options, { url: redisUrl, prefix: text, tls: record, logger: loggerRule });
  if (!options.url) throw new TypeError(`createRedisStore: option "url" must be ${redisUrl.expected}`);
  const { url, prefix, tls, logger } = options;
  if (tls && !url.startsWith('rediss:')) throw new TypeError('createRedisStore: option "tls" needs a rediss:// URL');
  return new RedisStore({ url, prefix: prefix ?? 'stashbridge:', tls, logger: toLogger(logger) });
}

function toFields(outcome: Outcome): [outcome: string, body: Buffer] {
  const { body, ...rest } = outcome.kind === 'reply' ? outcome.reply : { body: EMPTY };
  return [JSON.stringify({ kind: outcome.kind, ...rest }), body];
}

function toOutcome(json: Buffer, body: Buffer | undefined): Outcome {
  const { kind, ...reply } = JSON.parse(String(json), (_name, value) => reviveBuffer(value));
  return kind === 'reply' ? { kind, reply: { ...reply, body } } : { kind };
}

class RedisStore implements Records {
  readonly lasting = true;
  readonly #redis: RedisConnection;
  readonly #prefix: string;
  #identity: string = uuid();

  constructor(settings: RedisSettings) {
    this.#prefix = settings.prefix;
    this.#redis = new RedisConnection(settings, () => {
      // Writes the identity again, in case Redis has restarted empty. The outcome queue is named after it.
      this.identity().catch(ignore);
      this.#redis.changes.announce();
    });
  }

  get up(): boolean {
    return this.#redis.up;
  }

  get readOnly(): boolean {
    return this.#redis.readOnly;
  }

  failedSince(time: number): boolean {
    return !this.up || this.readOnly || this.#redis.failedAt >= time;
  }

  async identity(): Promise<string> {
    await this.#redis.tried;
    const key = `${this.#prefix}identity`;
    await this.#redis.run((client) => client.set(key, this.#identity, 'NX'));
    this.#identity = (await this.#redis.run((client) => client.get(key))) ?? this.#identity;
    return this.#identity;
  }

  async create(id: string, accepted: Accepted, ignored: string[] = [], otherKey?: string): Promise<string | undefined> {
    const keys = [accepted.key, otherKey].map((key) => key && this.#keyName(key));
    const args = [RECORD_VERSION, JSON.stringify(accepted), lifetimeOf(accepted), `,${ignored.join()},`];
    const holder = (await this.#run(CREATE, id, keys, args)) as string | null;
    if (!holder) return undefined;
    // A key can outlast its record. The script lets only one caller take such a key over.
    const exists = await this.#redis.run((client) => client.exists(`${this.#prefix}result:${holder}`));
    return exists ? holder : this.create(id, accepted, [...ignored, holder], otherKey);
  }

  async holderOf(key: string): Promise<string | undefined> {
    return (await this.#redis.run((client) => client.get(this.#keyName(key)))) ?? undefined;
  }

  async read(id: string): Promise<ResultRecord | undefined> {
    const { version, accepted, progress, outcome, body } = await this.#redis.run((client) =>
      client.hgetallBuffer(`${this.#prefix}result:${id}`),
    );
    if (!version) return undefined;
    if (Number(version) !== RECORD_VERSION)
      throw new Error(`record ${id} has format version ${version}; upgrade stashbridge`);
    const record: ResultRecord = { ...JSON.parse(String(accepted)), id, progress: progress?.toString() };
    if (outcome) record.outcome = toOutcome(outcome, body);
    return record;
  }

  async report(id: string, progress: string): Promise<void> {
    await this.#run(REPORT, id, [], [progress]);
  }

  async complete(id: string, outcome: Outcome, key?: string): Promise<boolean> {
    return this.#change(COMPLETE, id, key && this.#keyName(key), [...toFields(outcome), Date.now()]);
  }

  async keepOrphan(id: string, reply: Message): Promise<void> {
    await this.#change(KEEP_ORPHAN, id, `${this.#prefix}result:${id}:orphan`, toFields({ kind: 'reply', reply }));
  }

  async readOrphan(id: string): Promise<Outcome | undefined> {
    const { outcome, body } = await this.#redis.run((client) =>
      client.hgetallBuffer(`${this.#prefix}result:${id}:orphan`),
    );
    return outcome && toOutcome(outcome, body);
  }

  async remove(id: string): Promise<void> {
    await this.#change(REMOVE, id, undefined, []);
  }

  onChange(listener: (id?: string) => void): () => void {
    return this.#redis.changes.listen(listener);
  }

  async close(): Promise<void> {
    this.#redis.close();
  }

  #keyName(key: string): string {
    return `${this.#prefix}key:${key}`;
  }

  /** Runs a script that announces its change, and resolves to whether anything changed. */
  async #change(script: string, id: string, secondKey: string | undefined, args: RedisValue[]): Promise<boolean> {
    const answer = (await this.#run(script, id, [secondKey], args)) as ChangeAnswer;
    if (answer === 0) return false;
    if (typeof answer === 'string') return this.#change(script, id, answer, args);
    if (!this.#redis.changes.live) this.#redis.changes.announce(id);
    const [lifetime, key] = answer;
    // This is not awaited, because a key that outlasts its record counts as free and still expires.
    if (lifetime && key) this.#run(EXPIRE_KEY, id, [key], [lifetime]).catch(ignore);
    return true;
  }

  #run(script: string, id: string, moreKeys: (string | undefined)[], args: RedisValue[]): Promise<unknown> {
    const keys = [`${this.#prefix}result:${id}`, ...moreKeys.flatMap((key) => key || [])];
    return this.#redis.run((client) => client.eval(script, keys.length, ...keys, this.#prefix, id, ...args));
  }
}
