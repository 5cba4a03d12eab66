import type { Link } from '../../../transport/link.js';
import { type BridgeError, Failure } from '../../../wire/errors.js';
import { type Message, REPLY } from '../../../wire/message.js';
import type { Route } from '../../../wire/route.js';
import type { QueueInspector } from '../../broker/queue-inspector.js';
import type { Call } from '../../call.js';
import type { Policy } from '../../policy.js';
import { PerTarget } from '../per-target.js';
import { Capacity } from './capacity.js';

/** While a target has a limit or is losing calls, its queue is looked at this often, in milliseconds. */
const LOOK_EVERY = 100;
/** `Retry-After` is in whole seconds. */
const RETRY_AFTER = 1000;

interface Target {
  readonly route: Route;
  /** A call does not queue behind those of a lower priority, so each priority is measured by itself. */
  readonly byPriority: Capacity[];
  /** The timeout of the latest call, for which the limit is reported. */
  timeout: number;
  /** The longest timeout that has run out at each priority since the queue was last looked at. */
  losses: Map<Capacity, number>;
  isWatched: boolean;
  /** At any priority, since a low one can be starved by workers that are in good health. */
  lastReplyAt: number;
  /** Whether the latest reply came from a worker that said that it has a backlog. */
  reportsBacklog: boolean;
}

/** Once calls are being lost in a target's queue, refuses at once those that its workers have no time for. */
export class LoadSheddingPolicy implements Policy {
  readonly #targets = new PerTarget<Target>(
    (route) => ({
      route,
      byPriority: [],
      timeout: 0,
      losses: new Map(),
      isWatched: false,
      lastReplyAt: -Infinity,
      reportsBacklog: false,
    }),
    ({ byPriority }) => byPriority.every((capacity) => capacity.waiting === 0),
  );
  readonly #timers = new Set<NodeJS.Timeout>();
  #closed = false;

  constructor(
    private readonly link: Link,
    private readonly inspector: QueueInspector,
  ) {}

  admit(call: Call): void {
    if (this.#capacityFor(call)?.admits(call.timeout) !== false) return;
    const message = `its workers have more calls waiting than they can answer within ${Math.round(call.timeout)} ms; add workers`;
    throw new Failure('OVERLOADED', message, { retryAfter: RETRY_AFTER });
  }

  begin(call: Call): void {
    const target = this.#targets.getOrCreate(call.route);
    const priority = call.request.priority ?? 0;
    target.timeout = call.timeout;
    target.byPriority[priority] ??= new Capacity();
    target.byPriority[priority].began(call.startedAt);
  }

  firstReply(call: Call, reply: Message): void {
    const now = performance.now();
    const target = this.#targets.getOrCreate(call.route);
    const reported = reply.headers?.[REPLY.backlog];
    const handlerTime = typeof reported === 'number' && reported >= 0 ? reported : undefined;
    target.lastReplyAt = now;
    target.reportsBacklog = handlerTime !== undefined;
    this.#stopWaiting(call).replied(now - call.startedAt, call.timeout, now, handlerTime);
  }

  end(call: Call, error: BridgeError | undefined): void {
    if (call.delivered === 'yes') return;
    const capacity = this.#stopWaiting(call);
    if (error?.code !== 'TIMEOUT' || call.failedLocally) return;
    const target = this.#targets.get(call.route) as Target;
    // Workers that have gone quiet are being deployed or are broken, and the rate of their replies says nothing.
    const isAnswering = performance.now() - target.lastReplyAt < call.timeout / 2;
    if (!(isAnswering || capacity.isLimited) || this.link.disturbedSince(call.startedAt)) return;
    target.losses.set(capacity, Math.max(target.losses.get(capacity) ?? 0, call.timeout));
    if (!target.isWatched) void this.#look(target);
  }

  /** Whether a call that has timed out was lost to an overload, and not to broken workers. */
  explains(call: Call): boolean {
    const [target, capacity] = [this.#targets.get(call.route), this.#capacityFor(call)];
    if (!target || !capacity) return false;
    const isOverloaded = capacity.isLimited || target.reportsBacklog;
    return call.startedAt < capacity.limitedAt || (isOverloaded && call.startedAt < target.lastReplyAt);
  }

  /** How many calls may wait for each target. It is `Infinity` for one whose workers keep up. */
  limits(): [label: string, limit: number][] {
    return this.#targets
      .values()
      .map(({ route, byPriority, timeout }) => [
        route.label,
        byPriority.reduce((lowest, capacity) => Math.min(lowest, capacity.limit(timeout)), Infinity),
      ]);
  }

  shutdown(): void {
    this.#closed = true;
    for (const timer of this.#timers) clearTimeout(timer);
  }

  /** Finds out whether requests are waiting, and sets, raises or lifts the limits. */
  async #look(target: Target): Promise<void> {
    const { route, byPriority, losses } = target;
    target.isWatched = true;
    target.losses = new Map();
    // A bridge does not know the queues behind an exchange, so there it has only its workers' word.
    const queue = route.exchange ? undefined : await this.inspector.measure(route.routingKey);
    const now = performance.now();
    const { reportsBacklog } = target;
    for (const capacity of Object.values(byPriority)) {
      const lost = losses.get(capacity);
      const hasBacklog = queue?.messages || (reportsBacklog && (lost || capacity.waiting > 0));
      if (queue?.consumers === 0) capacity.lift();
      else if (hasBacklog && lost) capacity.lost(lost, now);
      else if (!hasBacklog && !lost) capacity.emptied();
      capacity.looked();
    }
    if (this.#closed) return;
    const timer = setTimeout(() => {
      this.#timers.delete(timer);
      target.isWatched = false;
      if (target.losses.size > 0 || byPriority.some(({ isLimited }) => isLimited)) void this.#look(target);
    }, LOOK_EVERY).unref();
    this.#timers.add(timer);
  }

  #capacityFor({ route, request }: Call): Capacity | undefined {
    return this.#targets.get(route)?.byPriority[request.priority ?? 0];
  }

  /** A target is not forgotten while a call waits for it. */
  #stopWaiting(call: Call): Capacity {
    const capacity = this.#capacityFor(call) as Capacity;
    capacity.waiting--;
    return capacity;
  }
}
