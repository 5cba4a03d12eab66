import type { Link } from '../../../transport/link.js';
import type { BridgeError } from '../../../wire/errors.js';
import { type Message, REPLY, REQUEST } from '../../../wire/message.js';
import type { Route } from '../../../wire/route.js';
import { isName } from '../../../wire/target.js';
import type { QueueInspector } from '../../broker/queue-inspector.js';
import type { Call } from '../../call.js';
import { overloaded } from '../../failures.js';
import type { Policy } from '../../policy.js';
import { PerTarget } from '../per-target.js';
import { Lane } from './lane.js';

/** While a target's calls are timing out or being shed, its queue is inspected this often, in milliseconds. */
const LOOK_EVERY = 100;
/** A backlog that was seen is trusted for this many milliseconds, in case the next inspection gets no answer. */
const LOOK_LASTS = 1000;

interface Target {
  readonly route: Route;
  readonly lanes: Map<number, Lane>;
  /** The target's queue. For an exchange target, the queue is unknown until a worker names it in a reply. */
  queue: string | undefined;
  /** When the latest inspection found a backlog, or -Infinity if that inspection found none. */
  backlogSeenAt: number;
  /** Set while the queue is being watched. */
  timer: NodeJS.Timeout | undefined;
  lastReplyAt: number;
  hasLoggedStart: boolean;
}

const laneKey = ({ request, timeout }: Call): number => (request.priority ?? 0) * 64 + Math.clz32(timeout);

/**
 * Starts shedding a lane when one of its calls times out behind a backlog, and stops when the queue is empty. While the
 * queue has a backlog, calls beyond the lane's limit are refused. The calls that are sent carry `maxWait`, a share of
 * their timeout. Workers skip a request that was queued for longer, since it is about to expire.
 */
export class LoadSheddingPolicy implements Policy {
  readonly #targets = new PerTarget<Target>(
    (route) => ({
      route,
      lanes: new Map(),
      queue: route.exchange ? undefined : route.routingKey,
      backlogSeenAt: -Infinity,
      timer: undefined,
      lastReplyAt: -Infinity,
      hasLoggedStart: false,
    }),
    ({ lanes, timer }) => !timer && [...lanes.values()].every(({ waiting }) => waiting === 0),
  );
  #closed = false;

  constructor(
    private readonly link: Link,
    private readonly inspector: QueueInspector,
  ) {}

  admit(call: Call): void {
    const target = this.#targets.get(call.route);
    if (!target || call.startedAt - target.backlogSeenAt > LOOK_LASTS) return;
    const lane = laneOf(target, call);
    if (call.timeout > lane.shedsUpTo || lane.waiting < lane.limit) return;
    const latest = this.inspector.latest(target.queue ?? '');
    if (typeof latest !== 'object' || latest.messages === 0) return;
    throw overloaded(
      `its workers have more calls waiting than they can answer within ${Math.round(call.timeout)} ms; add workers`,
    );
  }

  begin(call: Call): void {
    const lane = laneOf(this.#targets.getOrCreate(call.route), call);
    lane.began(call.startedAt);
    if (call.timeout <= lane.shedsUpTo)
      call.request.headers[REQUEST.maxWait] = Math.ceil(call.timeout * lane.timeoutShare);
  }

  firstReply(call: Call, reply: Message): void {
    const target = this.#targets.getOrCreate(call.route);
    target.lastReplyAt = performance.now();
    laneOf(target, call).stoppedWaiting(1, call, target.lastReplyAt);
    const queue = call.route.exchange && reply.headers?.[REPLY.from];
    if (isName(queue)) target.queue = queue;
  }

  end(call: Call, error: BridgeError | undefined): void {
    if (call.delivered === 'yes') return;
    const target = this.#targets.getOrCreate(call.route);
    const lane = laneOf(target, call);
    const now = performance.now();
    lane.stoppedWaiting(0, call, now);
    if (error?.code !== 'TIMEOUT' || call.failedLocally || this.link.disturbedSince(call.startedAt)) return;
    // A worker may have skipped this request because of `maxWait`. Without a backlog, counting such a timeout as
    // overload would let shedding keep itself going.
    if (REQUEST.maxWait in call.request.headers && target.backlogSeenAt === -Infinity) return;
    lane.lostTimeout = Math.max(lane.lostTimeout, call.timeout);
    target.timer ??= this.#lookAfter(0, target);
  }

  /**
   * Whether overload, and not broken workers, explains a call's timeout. The workers may be silent for two timeouts:
   * when shedding begins, they still run a timeout's worth of nearly expired requests, and the calls behind those time
   * out too.
   */
  explains(call: Call): boolean {
    const target = this.#targets.getOrCreate(call.route);
    const { shedsUpTo, hasRate } = laneOf(target, call);
    const silence = hasRate || target.backlogSeenAt > -Infinity ? 2 * call.timeout : 0;
    return shedsUpTo > 0 && target.lastReplyAt > call.startedAt - silence;
  }

  /** How many calls may wait in each target's most limited lane. It is `Infinity` if the workers keep up. */
  limits(): [label: string, limit: number][] {
    const lowest = (lanes: Iterable<Lane>): number => Math.min(...Array.from(lanes, ({ limit }) => limit));
    return this.#targets.values().map(({ route, lanes }) => [route.label, lowest(lanes.values())]);
  }

  shutdown(): void {
    this.#closed = true;
    for (const { timer } of this.#targets.values()) clearTimeout(timer);
  }

  #lookAfter(delay: number, target: Target): NodeJS.Timeout | undefined {
    return this.#closed ? undefined : setTimeout(() => void this.#look(target), delay).unref();
  }

  /** Finds out whether requests are waiting, and begins or ends the shedding of each lane. */
  async #look(target: Target): Promise<void> {
    const finding = target.queue && (await this.inspector.look(target.queue).answer);
    const counts = typeof finding === 'object' ? finding : undefined;
    const now = performance.now();
    const hasBacklog = counts !== undefined && counts.messages > 0 && counts.consumers > 0;
    target.backlogSeenAt = hasBacklog ? now : -Infinity;
    for (const lane of target.lanes.values()) {
      if (hasBacklog) lane.foundBacklog(now, target.lastReplyAt);
      else if (counts) lane.foundEmpty(now);
      else lane.couldNotLook(now, target.lastReplyAt);
    }
    const isShedding = [...target.lanes.values()].some(({ shedsUpTo }) => shedsUpTo > 0);
    if (target.hasLoggedStart ? !isShedding : isShedding && hasBacklog) {
      target.hasLoggedStart = isShedding;
      const { label } = target.route;
      const change = isShedding
        ? `has begun: calls are timing out, and the queue's backlog is ${counts?.messages}`
        : 'has ended';
      this.link.logger.warn({ target: label }, `Load shedding for ${JSON.stringify(label)} ${change}`);
    }
    // By the next overload, the exchange may route to a different queue.
    if (!isShedding && target.route.exchange) target.queue = undefined;
    target.timer = isShedding ? this.#lookAfter(LOOK_EVERY, target) : undefined;
  }
}

function laneOf({ lanes }: Target, call: Call): Lane {
  const key = laneKey(call);
  return lanes.get(key) ?? (lanes.set(key, new Lane()).get(key) as Lane);
}
