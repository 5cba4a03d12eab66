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
 * A queue's message and consumer counts, or why they are unknown. `down` means that the queue's node is down.
 * `forbidden` means that the account may not inspect the queue: RabbitMQ 4.2.6 and later check permissions on a passive
 * declare.
 */
export type Finding = Counts | 'missing' | 'down' | 'forbidden' | 'unknown';

/** One passive declare of a queue. */
export interface Look {
  readonly askedAt: number;
  readonly answer: Promise<Finding>;
  /** Set once the answer has come. */
  finding?: Finding;
}

/**
 * After a passive declare is refused, or while it hangs, the queue is not inspected for this many milliseconds. The
 * broker logs each refusal and closes the channel, and each hanging declare ties up a channel.
 */
const PAUSE = 60_000;
/** Callers can name any number of queues, so pauses and results are remembered for only this many. */
const MAX_QUEUES = 1000;

/** Inspects queues with passive declares, for the whole bridge. Concurrent inspections of a queue share one declare. */
export class QueueInspector implements Policy {
  readonly #callbacksByQueue = new Map<string, Map<Call, (finding: Finding) => void>>();
  readonly #looks = new Map<string, Look>();
  readonly #findings = new Map<string, Finding>();
  /** The queues whose inspection is paused, oldest first, each with the finding to report in the meantime. */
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

  /** Inspects the call's queue and passes the finding to `then`, unless the call has ended in the meantime. */
  ask(call: Call, then: (finding: Finding) => void): void {
    if (call.ended) return;
    const queue = call.route.routingKey;
    this.#callbacksByQueue.set(queue, (this.#callbacksByQueue.get(queue) ?? new Map()).set(call, then));
    void this.#count(queue);
  }

  /** Starts a passive declare, or reuses the last if it is unanswered or began under `maxAge` milliseconds ago. */
  look(queue: string, maxAge = 0): Look {
    const last = this.#looks.get(queue);
    if (last && (!last.finding || performance.now() - last.askedAt < maxAge)) return last;
    const answer = this.#inspect(queue).then((finding) => {
      remember(this.#findings, queue, finding);
      look.finding = finding;
      return finding;
    });
    const look: Look = { askedAt: performance.now(), answer };
    remember(this.#looks, queue, look);
    return look;
  }

  /** The result of the queue's most recent completed inspection, whichever policy asked for it. */
  latest(queue: string): Finding | undefined {
    return this.#findings.get(queue);
  }

  async #inspect(queue: string): Promise<Finding> {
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
    if (!this.link.connection) return;
    const finding = await this.look(queue).answer;
    const callbacks = this.#callbacksByQueue.get(queue) ?? [];
    this.#callbacksByQueue.delete(queue);
    for (const [call, then] of callbacks) if (!call.ended) then(finding);
  }

  #pause(queue: string, finding: 'forbidden' | 'unknown'): void {
    remember(this.#paused, queue, { finding, since: performance.now() });
  }

  #warn(queue: string): void {
    this.#warned = true;
    this.link.logger.warn(
      { queue },
      `The broker does not let this account inspect queue ${JSON.stringify(queue)}, so requireWorker has no effect on it, ` +
        'load shedding refuses nothing, most timeouts have no reason, ' +
        "and a call that finds it full counts as delivered: 'maybe'; grant the configure permission on request queues",
    );
  }
}

function remember<Value>(map: Map<string, Value>, queue: string, value: Value): void {
  map.delete(queue);
  map.set(queue, value);
  if (map.size > MAX_QUEUES) map.delete(map.keys().next().value as string);
}
