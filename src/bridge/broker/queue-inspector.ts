import { ACCESS_REFUSED, isBrokerError, NOT_FOUND } from '../../transport/transport.js';
import { Failure } from '../../wire/errors.js';
import type { Call } from '../call.js';
import type { Calls } from '../dispatcher.js';
import { noRoute, overloaded } from '../failures.js';

/** `forbidden` means that the account may not ask: RabbitMQ 4.2.6 and later check permissions on a passive declare. */
type Finding = number | 'missing' | 'forbidden' | 'unknown';

/** How long a sighting of a consumer is believed. */
const SEEN_FOR = 500;
/** How long a refusal to answer is believed. Each one costs a channel, and an error in the broker's log. */
const FORBIDDEN_FOR = 60_000;
/** Callers can invent queue names, so only this many refusals are remembered. */
const MAX_FORBIDDEN = 1000;

/** Asks the broker about a call's queue. Calls that ask about the same queue at the same time share the question. */
export class QueueInspector {
  readonly #asking = new Map<string, Map<Call, (finding: Finding) => void>>();
  readonly #underWay = new Set<string>();
  /** When the broker last refused to answer about each queue, oldest first. */
  readonly #forbiddenAt = new Map<string, number>();
  #warned = false;

  constructor(private readonly calls: Calls) {
    calls.link.on('connect', () => {
      this.#forbiddenAt.clear();
      for (const queue of this.#asking.keys()) void this.#count(queue);
    });
  }

  /** Sends the call unless its queue is known to have no consumer. */
  sendIfConsumed(call: Call): void {
    const { calls } = this;
    const { target, route } = call;
    if (!target || route.exchange || call.startedAt - target.consumerSeenAt < SEEN_FOR)
      return void calls.outbox.add(call);
    this.#ask(call, (finding) => {
      if (finding === 'missing') call.settle(noRoute(route));
      else if (finding === 0) call.settle(new Failure('NO_WORKERS', 'its queue has no consumer; start a worker'));
      else {
        target.consumerSeenAt = performance.now();
        calls.outbox.add(call);
      }
    });
  }

  /**
   * A nack comes from a full queue, which has not taken the request, or from a failing one, which may have passed it
   * on first. Behind an exchange, other queues may have taken it. Where the account may not ask which it was, a full
   * queue is by far the likelier, but the request is not known to be undelivered.
   */
  explainNack(call: Call): void {
    const { calls } = this;
    const full = overloaded('the queue refused the request; check its length limit and its workers');
    if (call.route.exchange) return void call.settle(full);
    this.#ask(call, (finding) => {
      if (finding === 'forbidden') return void call.settle(full);
      if (typeof finding !== 'number') return calls.lose(call, 'its queue failed while taking the request');
      call.returned();
      call.settle(full);
    });
  }

  forget(call: Call): void {
    if (this.#asking.size === 0) return;
    const askers = this.#asking.get(call.route.routingKey);
    if (askers?.delete(call) && askers.size === 0) this.#asking.delete(call.route.routingKey);
  }

  #ask(call: Call, then: (finding: Finding) => void): void {
    if (call.ended) return;
    const queue = call.route.routingKey;
    if (performance.now() - (this.#forbiddenAt.get(queue) ?? -Infinity) < FORBIDDEN_FOR) return void then('forbidden');
    this.#asking.set(queue, (this.#asking.get(queue) ?? new Map()).set(call, then));
    void this.#count(queue);
  }

  async #count(queue: string): Promise<void> {
    const { link } = this.calls;
    if (!link.connection || this.#underWay.has(queue)) return;
    this.#underWay.add(queue);
    const finding = await link
      .withChannel((channel) => channel.countConsumers(queue))
      .catch((error): Finding => {
        if (isBrokerError(error, ACCESS_REFUSED)) return 'forbidden';
        return isBrokerError(error, NOT_FOUND) ? 'missing' : 'unknown';
      });
    if (finding === 'forbidden') this.#noteForbidden(queue);
    this.#underWay.delete(queue);
    const askers = this.#asking.get(queue) ?? [];
    this.#asking.delete(queue);
    for (const [call, then] of askers) if (!call.ended) then(finding);
  }

  #noteForbidden(queue: string): void {
    this.#forbiddenAt.delete(queue);
    this.#forbiddenAt.set(queue, performance.now());
    const [oldest] = this.#forbiddenAt.keys();
    if (this.#forbiddenAt.size > MAX_FORBIDDEN) this.#forbiddenAt.delete(oldest as string);
    if (this.#warned) return;
    this.#warned = true;
    this.calls.logger.warn(
      { queue },
      `The broker does not let this account inspect queue ${JSON.stringify(queue)}, so requireWorker has no effect on it ` +
        "and a call that finds it full counts as delivered: 'maybe'; grant the configure permission on request queues",
    );
  }
}
