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
  /** Open above this share of failures in the last ten seconds. Default 50. */
  errorThresholdPercentage?: number;
  /** Stay closed below this many calls in the last ten seconds. Default 10. */
  volumeThreshold?: number;
  /** Milliseconds until one trial call is let through. Default 5000. */
  resetTimeout?: number;
}

export interface CallerOptions extends ConnectionOptions {
  /** The deadline of a call that sets none, in milliseconds. Default 5000. */
  timeout?: number;
  /** Default 10,000. */
  maxPending?: number;
  /** The same for each target, so that a slow one cannot use up `maxPending`. Default: no separate limit. */
  maxPendingPerTarget?: number;
  /** How often an `idempotent` call may be sent again. Default 5. */
  maxResends?: number;
  /** The default for each call's `requireWorker`. */
  requireWorker?: boolean;
  /** Bytes of requests that are unconfirmed, or kept for a resend. Default 256 MiB. */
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

/** The part of a handler's `ctx` that a call inherits. It can be passed in place of the options. */
export interface Parent {
  readonly signal: AbortSignal;
  readonly headers?: Headers;
  remaining(): number;
}

export const isParent = (value: unknown): value is Parent => isRecord(value) && typeof value.remaining === 'function';

export const signalOf = (parent: Parent & { [INHERITED_SIGNAL]?: AbortSignal }): AbortSignal =>
  parent[INHERITED_SIGNAL] ?? parent.signal;

export interface CallOptions<Result = unknown> {
  /** Milliseconds, covering connecting, publishing and waiting. */
  timeout?: number;
  signal?: AbortSignal;
  headers?: Headers;
  /** 0 to 255, for a queue declared with `maxPriority`. */
  priority?: number;
  /** Replaces the content type that the body would get. */
  contentType?: string;
  /** Has the broker write the request to disk. */
  persistent?: boolean;
  /** Running twice does no harm, so the bridge may send the request again if it may have been lost. */
  idempotent?: boolean;
  /** Fails with `NO_WORKERS` rather than wait in a queue that has no consumer. */
  requireWorker?: boolean;
  /** Whom the call is made for. The failures of one subject do not open the breaker while others succeed. */
  subject?: string;
  /** Gets what the handler passes to `ctx.progress()`. */
  onProgress?(value: Unchecked): unknown;
  /** A handler's `ctx`. The call ends by that request's deadline, is aborted with it, and carries its `x-request-id`. */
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
