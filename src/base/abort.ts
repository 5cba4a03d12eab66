import { sharedKey } from './copies.js';

/**
 * The key under which a nested call reads the abort signal of a handler's `ctx`. Reading `ctx.signal` itself would make
 * the worker assume that the handler watches the signal, and so may return a partial result.
 */
export const INHERITED_SIGNAL: unique symbol = sharedKey('inherited signal') as never;

interface Watch {
  listeners: Set<() => void>;
  fire(): void;
}

const watches = new WeakMap<AbortSignal, Watch>();

/**
 * Listens for an abort, and returns the function that stops listening. All listeners of a signal share one
 * `addEventListener`, because EventTarget warns beyond ten listeners and takes linear time to add each.
 */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  let watch = watches.get(signal);
  if (!watch) {
    const listeners = new Set<() => void>();
    const fire = (): void => {
      for (const each of listeners) each();
    };
    watch = { listeners, fire };
    watches.set(signal, watch);
    signal.addEventListener('abort', fire);
  }
  const { listeners, fire } = watch;
  listeners.add(listener);
  return () => {
    if (!listeners.delete(listener) || listeners.size > 0) return;
    watches.delete(signal);
    signal.removeEventListener('abort', fire);
  };
}
