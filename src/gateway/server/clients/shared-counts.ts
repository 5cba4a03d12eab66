import { RateLimiterRedis, type RateLimiterRes } from 'rate-limiter-flexible';
import { messageOf } from '../../../base/log.js';
import { within } from '../../../base/time.js';
import { RedisConnection, type RedisSettings } from '../../../results/stores/redis-connection.js';

/** How long a request waits for Redis, and how long Redis is left alone after it has failed. */
const MAX_WAIT = 250;
const PAUSE = 1000;

// The library's own script rounds an interval to whole seconds. ARGV[4] is the exact number of seconds.
const ADD = `
  local count = redis.call('INCRBY', KEYS[1], ARGV[1])
  local left = redis.call('PTTL', KEYS[1])
  if left < 0 then
    left = math.floor(ARGV[4] * 1000 + 0.5)
    redis.call('PEXPIRE', KEYS[1], string.format('%d', left))
  end
  return {count, left}`;

/** Counts one request. Resolves to `undefined` if Redis cannot say, and never rejects. */
export type SharedCount = (client: string) => Promise<RateLimiterRes | undefined>;

/** The request counts that all gateways on one Redis share. */
export class SharedCounts {
  readonly #redis: RedisConnection;
  #failing = false;
  #pausedUntil = 0;

  constructor(private readonly settings: RedisSettings) {
    this.#redis = new RedisConnection(settings, () => {
      this.#pausedUntil = 0;
    });
  }

  counter(limit: number, interval: number): SharedCount {
    const options = {
      points: limit,
      duration: interval / 1000,
      // The interval is in the key, so that a count under an earlier config's longer interval does not linger.
      keyPrefix: `${this.settings.prefix}rate:${interval}`,
      customIncrTtlLuaScript: ADD,
    };
    let limiter: RateLimiterRedis | undefined;
    return (client) =>
      this.#ask(async () => {
        await this.#redis.tried;
        return this.#redis.run((storeClient) => {
          limiter ??= new RateLimiterRedis({ ...options, storeClient });
          return limiter.penalty(client);
        });
      });
  }

  close(): void {
    this.#redis.close();
  }

  async #ask(command: () => Promise<RateLimiterRes>): Promise<RateLimiterRes | undefined> {
    if (performance.now() < this.#pausedUntil) return undefined;
    let count: RateLimiterRes | undefined;
    let reason = `no answer within ${MAX_WAIT} ms`;
    const asking = command().then(
      (result) => {
        count = result;
      },
      (error) => {
        reason = messageOf(error);
      },
    );
    await within(MAX_WAIT, asking);
    if (!count) {
      this.#pausedUntil = performance.now() + PAUSE;
      if (!this.#failing)
        this.settings.logger.warn({}, `Cannot count requests in Redis, so this gateway counts for itself: ${reason}`);
    }
    this.#failing = !count;
    return count;
  }
}
