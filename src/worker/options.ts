import {
  delay,
  duration,
  flag,
  integer,
  isRecord,
  limit,
  listOf,
  oneOf,
  type Rules,
  record,
  rule,
} from '../base/options.js';
import type { ExchangeType } from '../transport/transport.js';
import { nameRule, shortStringRule } from '../wire/target.js';
import type { RateLimit } from './middleware/rate-limit.js';
import type { Retry } from './middleware/retry.js';

export interface Binding {
  exchange: string;
  routingKey?: string;
  /** The type to declare the exchange with. Default: `'topic'`, or the type of the existing exchange. */
  type?: ExchangeType;
}

export interface HandlerOptions {
  /** How many requests run at once; 1 runs them strictly in order. Default 100. */
  concurrency?: number;
  /** `false` answers a redelivered request with `OUTCOME_UNKNOWN` instead of running it. */
  runRedelivered?: boolean;
  /**
   * How many worker processes may die while they hold the same request. The request is then parked, and its caller gets
   * `OUTCOME_UNKNOWN`. Default 4; `Infinity` sets no limit.
   */
  maxDeliveries?: number;
  /** How many requests may start in a given time; the rest wait, within their deadlines. */
  rateLimit?: RateLimit;
  /** Runs the handler again if it throws anything but a 4xx error, within the caller's deadline. */
  retry?: Retry;
  /** The queue behind an `{ exchange, routingKey }` target. Default: `<exchange>.<routingKey>`. */
  queue?: string;
  /** The type of the target's exchange. Default: `'topic'`, or the type of the existing exchange. */
  exchangeType?: ExchangeType;
  /** Further bindings that route requests to the same queue. */
  bindings?: Binding[];
  /** With `false`, the worker declares neither the queue nor its bindings, which must exist already. */
  declare?: boolean;
  /** Says that only stashbridge consumes the queue, so that bridges may put several requests in one message. */
  pack?: boolean;
  queueType?: 'classic' | 'quorum';
  /** When the queue holds this many messages, it refuses new requests, and their callers get `OVERLOADED`. */
  maxLength?: number;
  /** Makes the queue honour the `priority` of calls, up to this value. */
  maxPriority?: number;
  /** Any other `x-` arguments of the queue. */
  queueArguments?: Record<string, unknown>;
}

export const DEFAULT_CONCURRENCY = 100;
export const DEFAULT_MAX_DELIVERIES = 4;

const exchangeType = oneOf('direct', 'fanout', 'topic');

const binding = rule(
  '{ exchange, routingKey, type }',
  (value) =>
    isRecord(value) &&
    Object.keys(value).every((name) => ['exchange', 'routingKey', 'type'].includes(name)) &&
    nameRule.test(value.exchange) &&
    shortStringRule.test(value.routingKey ?? '') &&
    exchangeType.test(value.type ?? 'topic'),
);

export const handlerRules: Rules<HandlerOptions> = {
  // AMQP's prefetch count has 16 bits.
  concurrency: integer(1, 65_535),
  runRedelivered: flag,
  maxDeliveries: limit,
  rateLimit: rule(
    '{ limit, interval }, with a whole limit above 0 and an interval in milliseconds',
    (value) =>
      isRecord(value) &&
      Object.keys(value).every((name) => name === 'limit' || name === 'interval') &&
      integer(1, 1_000_000).test(value.limit) &&
      duration.test(value.interval ?? 1000),
  ),
  retry: rule(
    '{ attempts, delay }, with 1 to 1000 attempts in all and a delay in milliseconds',
    (value) =>
      isRecord(value) &&
      Object.keys(value).every((name) => name === 'attempts' || name === 'delay') &&
      integer(1, 1000).test(value.attempts) &&
      delay.test(value.delay ?? 0),
  ),
  queue: nameRule,
  exchangeType,
  bindings: listOf(binding),
  declare: flag,
  pack: flag,
  queueType: oneOf('classic', 'quorum'),
  maxLength: integer(0, 2 ** 31 - 1),
  maxPriority: integer(1, 255),
  queueArguments: record,
};
