import type { Link } from '../../transport/link.js';
import { type BridgeError, Failure } from '../../wire/errors.js';
import type { Route } from '../../wire/route.js';
import type { Call } from '../call.js';
import { overloaded } from '../failures.js';
import type { Settings } from '../options.js';
import { Breaker, type BreakerState, type Verdict } from './circuit.js';

export interface TargetState {
  readonly label: string;
  readonly breaker: Breaker | undefined;
  /** False for a target beyond the limit, which has no breaker and is forgotten as soon as it is idle. */
  readonly kept: boolean;
  pending: number;
  consumerSeenAt: number;
}

/** Callers can invent targets without end; only this many are remembered. */
const MAX_TARGETS = 1000;

/** What the bridge knows about each target, and whether that lets another call through. */
export class Targets {
  readonly #states = new Map<string, TargetState>();

  /** When the link last failed or came back. A timeout that spans this is the link's fault, not the target's. */
  #disturbedAt = -Infinity;

  constructor(
    private readonly link: Link,
    private readonly settings: Settings,
    private readonly onBreaker: (label: string, state: BreakerState) => void,
  ) {
    const disturbed = (): void => {
      this.#disturbedAt = performance.now();
    };
    link.on('unblocked', disturbed).on('connect', ({ reconnect }) => reconnect && disturbed());
    // Until the heartbeats gave it away, a silent link looked like silent workers.
    link.on('disconnect', ({ silent }) => {
      if (silent) for (const [, breaker] of this.breakers()) breaker.reset();
    });
  }

  enter(call: Call): void {
    const target = this.#states.get(call.route.key) ?? this.#add(call.route);
    const { breaker } = target;
    const max = this.settings.maxPendingPerTarget;
    if (target.pending >= max) throw overloaded(`maxPendingPerTarget (${max}) calls are waiting for its replies`);
    if (breaker && !breaker.admit()) {
      const { retryAfter } = breaker;
      const message = `its breaker is open after repeated failures; check its workers (next try in ${retryAfter} ms)`;
      throw new Failure('CIRCUIT_OPEN', message, { retryAfter });
    }
    target.pending++;
    call.target = target;
    call.era = breaker?.era ?? 0;
  }

  leave(call: Call, error: BridgeError | undefined): void {
    const { target } = call;
    if (!target) return;
    if (--target.pending === 0 && !target.kept) this.#states.delete(call.route.key);
    target.breaker?.report(call.era, this.#verdictOn(call, error));
  }

  breakers(): [label: string, breaker: Breaker][] {
    return [...this.#states.values()].flatMap(({ label, breaker }) => (breaker ? [[label, breaker]] : []));
  }

  #add({ key, label }: Route): TargetState {
    const kept = this.#states.size < MAX_TARGETS || this.#forgetOne();
    const options = kept && this.settings.breaker;
    const breaker = options ? new Breaker(options, (state) => this.onBreaker(label, state)) : undefined;
    const target = { label, breaker, kept, pending: 0, consumerSeenAt: -Infinity };
    this.#states.set(key, target);
    return target;
  }

  #forgetOne(): boolean {
    let looked = 0;
    for (const [key, target] of this.#states) {
      this.#states.delete(key);
      if (target.pending === 0 && target.breaker?.state !== 'open') {
        target.breaker?.shutdown();
        return true;
      }
      // A busy target goes to the back, so that a short search keeps meeting new candidates.
      this.#states.set(key, target);
      if (++looked === 8) break;
    }
    return false;
  }

  #verdictOn(call: Call, error: BridgeError | undefined): Verdict {
    if (!error) return 'success';
    if (error.code === 'TIMEOUT')
      return this.link.problem || call.startedAt < this.#disturbedAt ? 'neither' : 'failure';
    return error.code === 'BAD_REPLY' || (error.remote?.status ?? 0) >= 500 ? 'failure' : 'neither';
  }
}
