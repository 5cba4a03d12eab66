import type { Link } from '../../../transport/link.js';
import { type BridgeError, Failure } from '../../../wire/errors.js';
import type { Route } from '../../../wire/route.js';
import type { Call } from '../../call.js';
import type { Policy } from '../../policy.js';
import { PerTarget } from '../per-target.js';
import { Capacity } from './capacity.js';

interface Target {
  readonly label: string;
  /** A call does not queue behind those of a lower priority, so each priority is measured by itself. */
  readonly byPriority: Capacity[];
  /** The timeout of the latest call, for which the limit is reported. */
  timeout: number;
}

/** Refuses a call at once if its target has more calls waiting than it can answer within this call's timeout. */
export class LoadSheddingPolicy implements Policy {
  readonly #targets = new PerTarget<Target>(
    ({ label }: Route) => ({ label, byPriority: [], timeout: 0 }),
    ({ byPriority }) => byPriority.every((capacity) => capacity.waiting === 0),
  );
  constructor(private readonly link: Link) {}

  admit(call: Call): void {
    const retryAfter = this.#capacityFor(call)?.check(call.timeout, call.startedAt);
    if (!retryAfter) return;
    const message = `its workers have more calls waiting than they can answer within ${Math.round(call.timeout)} ms; add workers`;
    throw new Failure('OVERLOADED', message, { retryAfter });
  }

  begin(call: Call): void {
    const target = !call.handler.endsAtConfirm && this.#targets.getOrCreate(call.route);
    if (!target) return;
    const priority = call.options.priority ?? 0;
    target.timeout = call.timeout;
    target.byPriority[priority] ??= new Capacity();
    target.byPriority[priority].waiting++;
  }

  firstReply(call: Call): void {
    const capacity = this.#stopWaiting(call);
    if (!capacity || this.link.disturbedSince(call.startedAt)) return;
    const now = performance.now();
    capacity.replied(now - call.startedAt, call.timeout, now);
  }

  end(call: Call, error: BridgeError | undefined): void {
    if (call.delivered === 'yes') return;
    const capacity = this.#stopWaiting(call);
    if (error?.code !== 'TIMEOUT' || call.failedLocally || this.link.disturbedSince(call.startedAt)) return;
    capacity?.timedOut(call.timeout, performance.now());
  }

  /** How many calls may wait for each target. It is `Infinity` for one whose workers keep up. */
  limits(): [label: string, limit: number][] {
    return this.#targets
      .values()
      .map(({ label, byPriority, timeout }) => [
        label,
        byPriority.reduce((lowest, capacity) => Math.min(lowest, capacity.limit(timeout)), Infinity),
      ]);
  }

  #capacityFor({ route, options, handler }: Call): Capacity | undefined {
    return handler.endsAtConfirm ? undefined : this.#targets.get(route)?.byPriority[options.priority ?? 0];
  }

  #stopWaiting(call: Call): Capacity | undefined {
    const capacity = this.#capacityFor(call);
    // A call that began while there was no room for its target was never counted.
    if (capacity && capacity.waiting > 0) capacity.waiting--;
    return capacity;
  }
}
