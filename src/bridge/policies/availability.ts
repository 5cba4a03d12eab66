import { closed, refused } from '../failures.js';
import type { Policy } from '../policy.js';

/** Refuses calls while the bridge is closing, and while the broker refuses its login or its reply queue. */
export function availabilityPolicy(
  bridge: { readonly closing: boolean },
  outbox: { readonly refusal: Error | undefined },
): Policy {
  return {
    admit(): void {
      if (bridge.closing) throw closed();
      const { refusal } = outbox;
      if (refusal) throw refused(refusal);
    },
  };
}
