import type { Events } from '../base/events.js';
import type { ConnectionEvents } from '../transport/link.js';
import type { Contract, Input, NoMore, Output, PlainTarget, Schema } from '../wire/contract.js';
import type { Unchecked } from '../wire/message.js';
import type { Handler } from './answer.js';
import type { RequestOutcome } from './job.js';
import type { BatchHandler, BatchOptions } from './middleware/batch.js';
import type { Middleware } from './middleware/pipeline.js';
import type { HandlerOptions } from './options.js';
import type { HandlerReply } from './reply.js';

type Content<R extends Schema, Streams> = AsyncIterable<Input<R>> | (false extends Streams ? Input<R> : never);

// TypeScript fixes a handler's return type at the first overload that it tries, and widens a literal such as 'paid' to
// string unless it knows the reply schema by then. So the overloads for plain targets also expect a contract's
// `Answer`, and `NoInfer` wraps the whole handler type, which makes the compiler infer the schema first.
export type Answer<R extends Schema, Streams = boolean> = Content<R, Streams> | HandlerReply<Content<R, Streams>>;

export interface WorkerEvents extends ConnectionEvents {
  /** A request ended. `duration` is how long its handler ran, in milliseconds, or 0 if the handler never ran. */
  request: { queue: string; correlationId: string | undefined; outcome: RequestOutcome; duration: number };
  /** A request will not be run again. `kept` is false if it could not be put in the queue of parked requests. */
  parked: { queue: string; correlationId: string | undefined; reason: string; kept: boolean };
}

export interface WorkerStats {
  /** How many handlers are running. */
  active: number;
  reconnects: number;
}

export interface WorkerHealth {
  /** Whether every handler is taking requests. */
  ready: boolean;
  /** Why the worker is not ready. */
  reason?: string;
  connected: boolean;
}

/** The answering side. */
export interface Answerer extends Events<WorkerEvents>, AsyncDisposable {
  /**
   * Answers the calls to a target. Works before and after `start()`.
   *
   * @example
   * worker.handle('users.get', async ({ id }, ctx) => db.find(id, { signal: ctx.signal }), { concurrency: 10 });
   */
  handle<Body = Unchecked, R = unknown>(
    target: PlainTarget<R>,
    handler: R extends Schema ? Handler<Body, Answer<R>> : Handler<Body>,
    options?: HandlerOptions,
    ...none: NoMore<R>
  ): this;
  handle<Q extends Schema, R extends Schema, S extends boolean = boolean>(
    contract: Contract<Q, R, S>,
    handler: NoInfer<Handler<Output<Q>, Answer<R, S>>>,
    options?: HandlerOptions,
  ): this;
  /**
   * Collects requests and runs them together.
   *
   * @example
   * worker.handleBatch('users.get', (bodies) => db.findMany(bodies.map(({ id }) => id)), { size: 50, wait: 5 });
   */
  handleBatch<Body = Unchecked, R = unknown>(
    target: PlainTarget<R>,
    handler: R extends Schema ? BatchHandler<Body, Answer<R>> : BatchHandler<Body>,
    options?: BatchOptions,
    ...none: NoMore<R>
  ): this;
  handleBatch<Q extends Schema, R extends Schema, S extends boolean = boolean>(
    contract: Contract<Q, R, S>,
    handler: NoInfer<BatchHandler<Output<Q>, Answer<R, S>>>,
    options?: BatchOptions,
  ): this;
  /**
   * Adds a middleware around every handler, inside those added before.
   *
   * @example
   * worker.use((body, ctx, next) => next().finally(() => console.log(ctx.target, ctx.id)));
   */
  use(middleware: Middleware): this;
  /**
   * Resolves once every handler is consuming. Waits while the broker or a queue's node is down, and rejects if the
   * broker refuses the connection or a queue.
   */
  start(): Promise<void>;
  /** Stops consuming, so new requests stay queued or go to other workers. Requests already delivered still finish. */
  pause(): Promise<void>;
  resume(): Promise<void>;
  health(): WorkerHealth;
  stats(): WorkerStats;
  /** Stops taking work, gives running handlers `grace` milliseconds (default 10,000), aborts the rest, disconnects. */
  close(options?: { grace?: number }): Promise<void>;
}
