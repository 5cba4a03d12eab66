/** On a handler's `ctx`: its signal, for an inner call. ReplyDecoder `ctx.signal` would count as the handler watching it. */
export const INHERITED_SIGNAL = Symbol('inherited signal');

interface Watch {
  listeners: Set<() => void>;
  fire(): void;
}

const watches = new WeakMap<AbortSignal, Watch>();

/**
 * Listens for an abort and returns the function that stops listening. All listeners of a signal share one
 * subscription, because EventTarget warns past ten and adds each in linear time.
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
