import type { Call } from '../call.js';
import { overloaded } from '../failures.js';
import type { Settings } from '../options.js';
import type { Policy } from '../policy.js';

/** Enforces `maxPending`, `maxUnsentBytes` and `maxPendingPerTarget`. */
export class LimitsPolicy implements Policy {
  #pending = 0;
  /** Exists only if `maxPendingPerTarget` is set. */
  readonly #pendingByTarget: Map<string, number> | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly outbox: { readonly bytes: number },
  ) {
    if (settings.maxPendingPerTarget < Infinity) this.#pendingByTarget = new Map();
  }

  admit({ size, route }: Call): void {
    const { maxPending, maxUnsentBytes, maxPendingPerTarget } = this.settings;
    if (this.#pending >= maxPending) throw overloaded(`maxPending (${maxPending}) calls are waiting for replies`);
    if (this.outbox.bytes + size > maxUnsentBytes) {
      throw overloaded(`the requests waiting for the broker would pass maxUnsentBytes (${maxUnsentBytes})`);
    }
    if ((this.#pendingByTarget?.get(route.key) ?? 0) >= maxPendingPerTarget) {
      throw overloaded(`maxPendingPerTarget (${maxPendingPerTarget}) calls are waiting for its replies`);
    }
  }

  begin(call: Call): void {
    this.#count(call, 1);
  }

  end(call: Call): void {
    this.#count(call, -1);
  }

  #count({ route }: Call, change: number): void {
    this.#pending += change;
    if (!this.#pendingByTarget) return;
    const pending = (this.#pendingByTarget.get(route.key) ?? 0) + change;
    if (pending > 0) this.#pendingByTarget.set(route.key, pending);
    else this.#pendingByTarget.delete(route.key);
  }
}
