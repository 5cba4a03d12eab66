import { AsyncResource } from 'node:async_hooks';

/** Runs a function in an async context, with the `AsyncLocalStorage` values and the trace that belong to it. */
export type InContext = <Result>(run: () => Result) => Result;

/** Captures the current async context, for code that will later be called from a different context. */
export function captureContext(): InContext {
  const resource = new AsyncResource('stashbridge');
  return (run) => resource.runInAsyncScope(run);
}

/** The context at module load. A timer that many calls share is set in it, so as not to inherit one call's context. */
export const inNeutralContext: InContext = captureContext();

/**
 * Makes an async generator's body run in the given async context, and not in the context of the code that calls
 * `next()`. The generator is changed in place, so that middleware still gets the object that the handler returned.
 */
export function bindGenerator(generator: AsyncGenerator, inContext: InContext): void {
  for (const name of ['next', 'return', 'throw'] as const) {
    const method = generator[name] as (value?: unknown) => Promise<IteratorResult<unknown>>;
    generator[name] = (value?: unknown) => inContext(() => method.call(generator, value));
  }
}
