import type { Events } from '../base/events.js';
import type { ConnectionEvents } from '../transport/link.js';
import type { Contract, Input, NoMore, Output, PlainTarget, Schema, Whole } from '../wire/contract.js';
import type { DiscoveredWorker } from '../wire/discovery.js';
import type { BridgeError, ErrorCode } from '../wire/errors.js';
import type { CallOptions } from './options.js';
import type { BreakerState } from './policies/breaker/circuit.js';
import type { Gathered, GatherOptions } from './replies/gather.js';
import type { Reply } from './replies/one-reply.js';
import type { SendOptions } from './replies/one-way.js';

type StreamOptions = Omit<CallOptions, 'fallback'>;

/** Gives `null` if the fallback's type includes `null`. Otherwise, and for a fallback of type `any`, gives `never`. */
type NullIn<Fallback> = 0 extends 1 & Fallback ? never : Fallback & null;

export interface BridgeEvents extends ConnectionEvents {
  /** A call ended. `duration` is in milliseconds. */
  call: {
    target: string;
    correlationId: string;
    outcome: 'ok' | Lowercase<ErrorCode>;
    duration: number;
    error: BridgeError | undefined;
  };
  breaker: { target: string; state: BreakerState };
  /** A late, duplicate or unknown reply was dropped. */
  lateReply: { correlationId: string | undefined };
}

export interface BridgeHealth {
  /** Whether a call made now could be sent and answered. */
  ready: boolean;
  /** Why `ready` is false. */
  reason?: string;
  connected: boolean;
  /** The breakers that are not closed, by target. */
  breakers: Record<string, BreakerState>;
}

export interface BridgeStats {
  pending: number;
  unsentBytes: number;
  lateReplies: number;
  reconnects: number;
}

/** The calling side. */
export interface Caller extends Events<BridgeEvents>, AsyncDisposable {
  /**
   * Resolves to the reply's body, or rejects with a BridgeError.
   *
   * @example
   * const user = await bridge.call('users.get', { id: 7 }, { timeout: 500 });
   */
  call<Result = unknown, R = unknown>(
    target: PlainTarget<R>,
    body?: unknown,
    options?: CallOptions<Result>,
    ...none: NoMore<R>
  ): Promise<Result>;
  call<Q extends Schema, R extends Schema, Fallback extends Whole<R, S> | null = never, S extends boolean = boolean>(
    contract: Contract<Q, R, S>,
    body: Input<Q>,
    options?: CallOptions<Whole<R, S> | Fallback>,
  ): NoInfer<Promise<Whole<R, S> | NullIn<Fallback>>>;
  /** Like `call`, with the reply's status and headers. */
  request<Result = unknown, R = unknown>(
    target: PlainTarget<R>,
    body?: unknown,
    options?: CallOptions<Result>,
    ...none: NoMore<R>
  ): Promise<Reply<Result>>;
  request<Q extends Schema, R extends Schema, Fallback extends Whole<R, S> | null = never, S extends boolean = boolean>(
    contract: Contract<Q, R, S>,
    body: Input<Q>,
    options?: CallOptions<Whole<R, S> | Fallback>,
  ): NoInfer<Promise<Reply<Whole<R, S> | NullIn<Fallback>>>>;
  /**
   * Sends a message that wants no reply. Resolves once the broker has confirmed that a queue has it on disk.
   *
   * @example
   * await bridge.send('emails.welcome', { to: 'ada@example.com' });
   */
  send<R = unknown>(target: PlainTarget<R>, body?: unknown, options?: SendOptions, ...none: NoMore<R>): Promise<void>;
  send<Q extends Schema, R extends Schema>(
    contract: Contract<Q, R>,
    body: Input<Q>,
    options?: SendOptions,
  ): Promise<void>;
  /**
   * The items of a handler that is an async generator, in order. `timeout` covers the whole stream.
   *
   * @example
   * for await (const row of bridge.stream('reports.build', { year: 2026 }, { timeout: 60_000 })) console.log(row);
   */
  stream<Item = unknown, R = unknown>(
    target: PlainTarget<R>,
    body?: unknown,
    options?: StreamOptions,
    ...none: NoMore<R>
  ): AsyncGenerator<Item, void>;
  stream<Q extends Schema, R extends Schema>(
    contract: Contract<Q, R>,
    body: Input<Q>,
    options?: StreamOptions,
  ): AsyncGenerator<Output<R>, void>;
  /**
   * One answer from each queue behind an exchange: until `count`, a `quiet` period or the deadline.
   *
   * @example
   * const quotes = await bridge.gather({ exchange: 'quotes' }, parcel, { count: 3, timeout: 500 });
   */
  gather<Body = unknown, R = unknown>(
    target: PlainTarget<R>,
    body?: unknown,
    options?: GatherOptions,
    ...none: NoMore<R>
  ): Promise<Gathered<Body>[]>;
  gather<Q extends Schema, R extends Schema, S extends boolean = boolean>(
    contract: Contract<Q, R, S>,
    body: Input<Q>,
    options?: GatherOptions,
  ): Promise<Gathered<Whole<R, S>>[]>;
  /**
   * The live workers and their handlers: all that answer within `timeout` milliseconds (default 1000).
   *
   * @example
   * for (const { name, handlers } of await bridge.discover()) console.log(name, handlers.length);
   */
  discover(options?: { timeout?: number }): Promise<DiscoveredWorker[]>;
  /** Waits until calls can be sent. Rejects if the broker refuses access, the bridge closes, or `timeout` passes. */
  ready(options?: { timeout?: number }): Promise<void>;
  health(): BridgeHealth;
  stats(): BridgeStats;
  /** Refuses new calls, gives pending ones `grace` milliseconds (default 10,000), fails the rest and disconnects. */
  close(options?: { grace?: number }): Promise<void>;
}
