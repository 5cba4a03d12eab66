import { onAbort } from '../../base/abort.js';
import { Failure } from '../../wire/errors.js';
import type { Call } from '../call.js';
import { aborted } from '../failures.js';
import { type Parent, signalOf } from '../options.js';
import type { Policy } from '../policy.js';

/** Ends a call when its `signal` aborts, or when its parent request (the `ctx` option) is aborted or times out. */
export class AbortPolicy implements Policy {
  readonly #stopListening = new Map<Call, () => void>();

  admit({ options: { signal, ctx }, timeout }: Call): void {
    if (signal?.aborted) throw aborted(signal.reason);
    if (ctx && (signalOf(ctx).aborted || timeout <= 0)) throw parentEnded(ctx);
  }

  begin(call: Call): void {
    const { signal, ctx } = call.options;
    if (!signal && !ctx) return;
    const own = signal && onAbort(signal, () => call.settle(aborted(signal.reason)));
    const inherited = ctx && onAbort(signalOf(ctx), () => call.settle(parentEnded(ctx, call)));
    this.#stopListening.set(call, () => {
      own?.();
      inherited?.();
      // Called for its side effect: if `remaining()` returns 0, the worker assumes that the deadline may have cut the
      // parent handler's work short.
      ctx?.remaining();
    });
  }

  end(call: Call): void {
    if (this.#stopListening.size === 0) return;
    this.#stopListening.get(call)?.();
    this.#stopListening.delete(call);
  }
}

function parentEnded(parent: Parent, call?: Call): Failure {
  const { signal } = parent;
  if (parent.remaining() > 0 && signal.reason?.name !== 'TimeoutError') return aborted(signal.reason);
  const cause = call?.delivered === 'no' ? undefined : call?.policies.explainTimeout(call);
  const facts = cause ? `; ${cause.facts}` : '';
  return new Failure('TIMEOUT', `the deadline of the request that it was made for has passed${facts}`, {
    reason: cause?.reason,
  });
}
