import { ANSWER_TIMEOUT } from '../../transport/in-time.js';
import type { Link } from '../../transport/link.js';
import { inspecting } from '../../transport/refusable.js';
import {
  ACCESS_REFUSED,
  type Counts,
  isBrokerError,
  isQueueDown,
  NOT_FOUND,
  UnansweredError,
} from '../../transport/transport.js';
import type { Call } from '../call.js';
import type { Policy } from '../policy.js';

/**
 * A queue's number of consumers, or why that is not known. `down` means that the queue's node is down. `forbidden`
 * means that the account may not ask: RabbitMQ 4.2.6 and later check permissions on a passive declare.
 */
export type Finding = number | 'missing' | 'down' | 'forbidden' | 'unknown';

/**
 * After a refusal, or while a question hangs, the broker is not asked again for this long. Each refusal closes a channel
 * and is logged, and each hanging question ties one up.
 */
const PAUSE = 60_000;
/** Callers can name any number of queues, so only this many pauses are remembered. */
const MAX_PAUSED = 1000;

/**
 * Counts the consumers of a call's queue. Calls that ask about the same queue at the same time share one passive
 * declare.
 */
export class QueueInspector implements Policy {
  readonly #callbacksByQueue = new Map<string, Map<Call, (finding: Finding) => void>>();
  readonly #queuesBeingCounted = new Set<string>();
  /** The queues that are not asked about for now, oldest first, and the finding that stands in for an answer. */
  readonly #paused = new Map<string, { finding: 'forbidden' | 'unknown'; since: number }>();
  #warned = false;

  constructor(private readonly link: Link) {
    link.on('connect', () => {
      this.#paused.clear();
      for (const queue of this.#callbacksByQueue.keys()) void this.#count(queue);
    });
  }

  end(call: Call): void {
    if (this.#callbacksByQueue.size === 0) return;
    const callbacks = this.#callbacksByQueue.get(call.route.routingKey);
    if (callbacks?.delete(call) && callbacks.size === 0) this.#callbacksByQueue.delete(call.route.routingKey);
  }

  /** Calls `then` with the number of consumers, or with why that is not known, unless the call has ended by then. */
  ask(call: Call, then: (finding: Finding) => void): void {
    if (call.ended) return;
    const queue = call.route.routingKey;
    this.#callbacksByQueue.set(queue, (this.#callbacksByQueue.get(queue) ?? new Map()).set(call, then));
    void this.#count(queue);
  }

  /** Counts a queue's consumers and the messages that wait for one. Resolves to `undefined` if the broker does not say. */
  async measure(queue: string): Promise<Counts | undefined> {
    const found = await this.#inspect(queue);
    return typeof found === 'string' ? undefined : found;
  }

  async #inspect(queue: string): Promise<Counts | Exclude<Finding, number>> {
    const pause = this.#paused.get(queue);
    if (pause && performance.now() - pause.since < PAUSE) return pause.finding;
    this.#paused.delete(queue);
    try {
      return await inspecting(
        this.link,
        queue,
        (channel) => channel.count(queue).finally(() => this.#paused.delete(queue)),
        ANSWER_TIMEOUT,
      );
    } catch (error) {
      if (error instanceof UnansweredError) {
        this.#pause(queue, 'unknown');
        this.link.logger.warn({ queue }, `Cannot inspect queue ${JSON.stringify(queue)}: ${error.message}`);
      }
      if (isQueueDown(error)) return 'down';
      if (!isBrokerError(error, ACCESS_REFUSED)) return isBrokerError(error, NOT_FOUND) ? 'missing' : 'unknown';
      this.#pause(queue, 'forbidden');
      if (!this.#warned) this.#warn(queue);
      return 'forbidden';
    }
  }

  async #count(queue: string): Promise<void> {
    if (!this.link.connection || this.#queuesBeingCounted.has(queue)) return;
    this.#queuesBeingCounted.add(queue);
    const found = await this.#inspect(queue);
    this.#queuesBeingCounted.delete(queue);
    const callbacks = this.#callbacksByQueue.get(queue) ?? [];
    this.#callbacksByQueue.delete(queue);
    for (const [call, then] of callbacks) if (!call.ended) then(typeof found === 'string' ? found : found.consumers);
  }

  #pause(queue: string, finding: 'forbidden' | 'unknown'): void {
    this.#paused.set(queue, { finding, since: performance.now() });
    if (this.#paused.size > MAX_PAUSED) this.#paused.delete(this.#paused.keys().next().value as string);
  }

  #warn(queue: string): void {
    this.#warned = true;
    this.link.logger.warn(
      { queue },
      `The broker does not let this account inspect queue ${JSON.stringify(queue)}, so requireWorker has no effect on it, load shedding refuses nothing, ` +
        "and a call that finds it full counts as delivered: 'maybe'; grant the configure permission on request queues",
    );
  }
}
