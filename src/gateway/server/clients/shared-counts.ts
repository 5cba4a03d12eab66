import { messageOf } from '../../../base/log.js';
import { within } from '../../../base/time.js';
import { inNextTurn } from '../../../base/turns.js';
import { RedisConnection, type RedisSettings } from '../../../results/stores/redis-connection.js';

/** A request waits `MAX_WAIT` ms for Redis. After a failure, Redis is not asked again for `PAUSE` ms. */
const MAX_WAIT = 250;
const PAUSE = 1000;

// Counts one request for each entry of KEYS, whose interval is at the same index of ARGV. A key may be repeated.
const ADD = `
  local counts = {}
  for index, key in ipairs(KEYS) do
    local count = redis.call('INCRBY', key, 1)
    local left = redis.call('PTTL', key)
    if left < 0 then
      left = tonumber(ARGV[index])
      redis.call('PEXPIRE', key, ARGV[index])
    end
    counts[index] = {count, left}
  end
  return counts`;

/** The number of requests in a client's current interval, and the milliseconds until the interval ends. */
export type Count = [requests: number, left: number];

interface Question {
  key: string;
  interval: number;
  resolve(count: Count | undefined): void;
}

/** The request counts that all gateways on one Redis share. */
export class SharedCounts {
  readonly #redis: RedisConnection;
  /** The requests of one event-loop tick, which are counted in a single round trip to Redis. */
  #questions: Question[] = [];
  #failing = false;
  #pausedUntil = 0;

  constructor(private readonly settings: RedisSettings) {
    this.#redis = new RedisConnection(settings, () => {
      this.#pausedUntil = 0;
    });
  }

  /** Counts one request. Gives `undefined` if Redis is failing or too slow, and never rejects. */
  add(client: string, interval: number): Promise<Count | undefined> | undefined {
    if (performance.now() < this.#pausedUntil) return undefined;
    // The key includes the interval, so that after a config change a count with the old, longer expiry is not reused.
    const key = `${this.settings.prefix}rate:${interval}:${client}`;
    return new Promise((resolve) => {
      if (this.#questions.push({ key, interval, resolve }) === 1) inNextTurn(() => void this.#ask());
    });
  }

  close(): void {
    this.#redis.close();
  }

  async #ask(): Promise<void> {
    const questions = this.#questions;
    this.#questions = [];
    const args = [...questions.map(({ key }) => key), ...questions.map(({ interval }) => Math.round(interval))];
    let counts: Count[] | undefined;
    let reason = `no answer within ${MAX_WAIT} ms`;
    const asking = this.#redis.tried
      .then(async () => {
        counts = (await this.#redis.run((client) => client.eval(ADD, questions.length, ...args))) as Count[];
      })
      .catch((error) => {
        reason = messageOf(error);
      });
    await within(MAX_WAIT, asking);
    if (!counts) {
      this.#pausedUntil = performance.now() + PAUSE;
      if (!this.#failing)
        this.settings.logger.warn({}, `Cannot count requests in Redis, so this gateway counts for itself: ${reason}`);
    }
    this.#failing = !counts;
    for (const [index, { resolve }] of questions.entries()) resolve(counts?.[index]);
  }
}
