import { INHERITED_SIGNAL } from '../base/abort.js';
import {
  abortSignal,
  anything,
  callable,
  checkOptions,
  delay,
  duration,
  flag,
  integer,
  isRecord,
  limit,
  oneOf,
  type Rules,
  record,
  rule,
} from '../base/options.js';
import { type ConnectionOptions, connectionRules, limitsFrom } from '../transport/settings.js';
import type { BridgeError } from '../wire/errors.js';
import type { Headers, Limits, Unchecked } from '../wire/message.js';
import { shortStringRule } from '../wire/target.js';

export const DEFAULT_TIMEOUT = 5000;

export interface BreakerOptions {
  /** The breaker opens when more than this percentage of the last ten seconds' calls failed. Default 50. */
  errorThresholdPercentage?: number;
  /** The breaker stays closed while the last ten seconds had fewer calls than this. Default 10. */
  volumeThreshold?: number;
  /** Milliseconds until an open breaker lets one trial call through. Default 5000. */
  resetTimeout?: number;
}

export interface CallerOptions extends ConnectionOptions {
  /** The deadline of a call that sets none, in milliseconds. Default 5000. */
  timeout?: number;
  /** How many calls may be pending at once. Further calls fail with `OVERLOADED`. Default 10,000. */
  maxPending?: number;
  /** How many calls may be pending per target, so that a slow target cannot use up `maxPending`. Default: no limit. */
  maxPendingPerTarget?: number;
  /** How many times an `idempotent` call may be resent. Default 5. */
  maxResends?: number;
  /** The default for each call's `requireWorker`. */
  requireWorker?: boolean;
  /** The limit on the bytes of requests that await a publisher confirm or are kept for a resend. Default 256 MiB. */
  maxUnsentBytes?: number;
  /** A larger reply is not decoded, and fails with `BAD_REPLY`. Default 128 MiB, or `maxBodyBytes` if that is more. */
  maxReplyBytes?: number;
  /** Refuses at once a call that its target's workers would not answer in time. Default `true`. */
  loadShedding?: boolean;
  /** One circuit breaker per target, unless `false`. */
  breaker?: BreakerOptions | boolean;
  /** `'direct'` declares no queue, but loses replies when the connection drops. Default `'queue'`. */
  replies?: 'queue' | 'direct';
}

/** The part of a handler's `ctx` that a nested call inherits. A `ctx` can be passed in place of a call's options. */
export interface Parent {
  readonly signal: AbortSignal;
  readonly headers?: Headers;
  remaining(): number;
}

export const isParent = (value: unknown): value is Parent => isRecord(value) && typeof value.remaining === 'function';

export const signalOf = (parent: Parent & { [INHERITED_SIGNAL]?: AbortSignal }): AbortSignal =>
  parent[INHERITED_SIGNAL] ?? parent.signal;

export interface CallOptions<Result = unknown> {
  /** The call's time limit in milliseconds. It covers connecting, publishing and waiting for the reply. */
  timeout?: number;
  signal?: AbortSignal;
  headers?: Headers;
  /** 0 to 255, for a queue declared with `maxPriority`. */
  priority?: number;
  /** Replaces the content type that the body would get. */
  contentType?: string;
  /** Has the broker write the request to disk. */
  persistent?: boolean;
  /** Declares that running the request twice does no harm, so the bridge may resend a request that may be lost. */
  idempotent?: boolean;
  /** Fails with `NO_WORKERS` rather than wait in a queue that has no consumer. */
  requireWorker?: boolean;
  /** The user or tenant behind the call. One subject's failures do not open the breaker while others succeed. */
  subject?: string;
  /** Gets what the handler passes to `ctx.progress()`. */
  onProgress?(value: Unchecked): unknown;
  /** A handler's `ctx`. The call inherits the deadline, abort signal and `x-request-id` of the handler's request. */
  ctx?: Parent;
  /** The result when the service fails; never used for an abort, a bad request or a worker's 4xx. */
  fallback?: Result | ((error: BridgeError) => Result | Promise<Result>);
}

/** A bridge's options, with their defaults. */
export interface Settings
  extends Limits,
    Required<Omit<CallerOptions, keyof ConnectionOptions | 'breaker' | 'replies'>> {
  breaker: Required<BreakerOptions> | undefined;
  directReplies: boolean;
}

export const callerRules: Rules<CallerOptions> = {
  ...connectionRules,
  timeout: duration,
  maxPending: limit,
  maxPendingPerTarget: limit,
  maxResends: integer(0, 100),
  requireWorker: flag,
  maxUnsentBytes: limit,
  maxReplyBytes: limit,
  loadShedding: flag,
  breaker: rule('false or an object', (value) => typeof value === 'boolean' || isRecord(value)),
  replies: oneOf('queue', 'direct'),
};

export const breakerRules: Rules<BreakerOptions> = {
  errorThresholdPercentage: rule('a number from 0 to 100', (n) => typeof n === 'number' && n >= 0 && n <= 100),
  volumeThreshold: integer(0, 2 ** 31),
  resetTimeout: delay,
};

export const callRules: Rules<CallOptions> = {
  timeout: duration,
  signal: abortSignal,
  headers: record,
  priority: integer(0, 255),
  contentType: shortStringRule,
  persistent: flag,
  idempotent: flag,
  requireWorker: flag,
  subject: rule('a string', (value) => typeof value === 'string'),
  onProgress: callable,
  ctx: rule("a handler's ctx", (value) => isParent(value) && abortSignal.test(signalOf(value))),
  fallback: anything,
};

export function settingsFrom(options: CallerOptions): Settings {
  return {
    ...limitsFrom(options),
    timeout: options.timeout ?? DEFAULT_TIMEOUT,
    maxPending: options.maxPending ?? 10_000,
    maxPendingPerTarget: options.maxPendingPerTarget ?? Infinity,
    maxResends: options.maxResends ?? 5,
    requireWorker: options.requireWorker ?? false,
    maxUnsentBytes: options.maxUnsentBytes ?? 256 * 1024 * 1024,
    maxReplyBytes: options.maxReplyBytes ?? Math.max(128 * 1024 * 1024, options.maxBodyBytes ?? 0),
    loadShedding: options.loadShedding ?? true,
    breaker: options.breaker === false ? undefined : breakerFrom(isRecord(options.breaker) ? options.breaker : {}),
    directReplies: options.replies === 'direct',
  };
}

function breakerFrom(options: BreakerOptions): Required<BreakerOptions> {
  checkOptions('createBridge: breaker', options, breakerRules);
  return {
    errorThresholdPercentage: options.errorThresholdPercentage ?? 50,
    volumeThreshold: options.volumeThreshold ?? 10,
    resetTimeout: options.resetTimeout ?? 5000,
  };
}
