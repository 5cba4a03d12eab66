import { isDeepStrictEqual } from 'node:util';
import { isGeneratorFunction } from 'node:util/types';
import type { Logger } from '../base/log.js';
import { checkOptions } from '../base/options.js';
import type { Contract } from '../wire/contract.js';
import { checkTarget } from '../wire/route.js';
import type { Handler } from './answer.js';
import { topologyOf } from './broker/topology.js';
import type { QueuePlan } from './consumer.js';
import { maxWaitGate } from './control/max-wait.js';
import { refuseRedelivered } from './gate.js';
import { type BatchHandler, type BatchOptions, batched, batchRules } from './middleware/batch.js';
import { PatternRouter } from './middleware/patterns.js';
import { type Middleware, pipeline } from './middleware/pipeline.js';
import { DEFAULT_CONCURRENCY, DEFAULT_MAX_DELIVERIES, type HandlerOptions, handlerRules } from './options.js';

/** Wraps each handler that has a contract, outside the worker's middleware. */
export type ContractWrapper = (handler: Handler, contract: Contract) => Handler;

/** Checks the arguments of `handle`, `handleBatch` and `use`, and builds one `QueuePlan` for each queue. */
export class Handlers {
  readonly #middleware: Middleware[] = [];
  readonly #queues = new Map<string, { options: HandlerOptions; patterns: PatternRouter | undefined }>();

  constructor(
    private readonly logger: Logger,
    private readonly wrap: ContractWrapper,
  ) {}

  use(middleware: Middleware): void {
    if (typeof middleware !== 'function') throw new TypeError('use: the middleware must be a function');
    this.#middleware.push(middleware);
  }

  /** Returns the queue's plan, or `undefined` if the handler only adds a pattern to a queue that already has a plan. */
  add(target: unknown, handler: Handler, given: HandlerOptions): QueuePlan | undefined {
    const route = checkTarget('handle', target);
    if (typeof handler !== 'function') throw new TypeError('handle: the handler must be a function');
    checkOptions('handle', given, handlerRules);
    const { rateLimit, retry, ...options } = given;
    const topology = topologyOf(route, options);
    const inner = pipeline(route, handler, this.#middleware, { rateLimit, retry }, this.logger);
    const run = route.contract ? this.wrap(inner, route.contract) : inner;
    const queue = JSON.stringify(topology.queue);

    const existing = this.#queues.get(topology.queue);
    if (existing) {
      if (!existing.patterns || !route.dialect) throw new TypeError(`handle: queue ${queue} already has a handler`);
      for (const [name, value] of Object.entries(options)) {
        if (value == null || isDeepStrictEqual(value, existing.options[name as keyof HandlerOptions])) continue;
        throw new TypeError(
          `handle: option "${name}" belongs to queue ${queue}; set it with the queue's first pattern`,
        );
      }
      existing.patterns.add(route, run);
      return undefined;
    }
    const patterns = route.dialect && new PatternRouter(route.dialect);
    patterns?.add(route, run);
    this.#queues.set(topology.queue, { options, patterns });
    const runsAgain = options.runRedelivered !== false;
    return {
      topology,
      handler: patterns?.dispatch ?? run,
      dialect: route.dialect,
      registrations: patterns?.registrations ?? [
        { route, finished: 0, streams: route.contract?.streams || isGeneratorFunction(handler) },
      ],
      concurrency: options.concurrency ?? DEFAULT_CONCURRENCY,
      maxDeliveries: runsAgain ? (options.maxDeliveries ?? DEFAULT_MAX_DELIVERIES) : Infinity,
      gates: runsAgain ? [maxWaitGate] : [refuseRedelivered, maxWaitGate],
    };
  }

  addBatch(target: unknown, handler: BatchHandler, given: BatchOptions): QueuePlan | undefined {
    if (typeof handler !== 'function') throw new TypeError('handleBatch: the handler must be a function');
    checkOptions('handleBatch', given, batchRules);
    const { size: givenSize, wait, ...options } = given;
    const size = givenSize ?? 100;
    const shared = this.#queues.get(topologyOf(checkTarget('handleBatch', target), options).queue);
    // The default concurrency is two batches, so that the next batch can fill while the current batch runs.
    const concurrency = options.concurrency ?? (shared ? undefined : 2 * size);
    if ((concurrency ?? shared?.options.concurrency ?? DEFAULT_CONCURRENCY) < size) {
      throw new TypeError('handleBatch: option "concurrency" counts requests, and must be at least "size"');
    }
    return this.add(target, batched(handler, size, wait ?? 10), { ...options, concurrency });
  }
}
