import { AsyncResource } from 'node:async_hooks';

/** Runs a function in an async context, with the `AsyncLocalStorage` values and the trace that belong to it. */
export type InContext = <Result>(run: () => Result) => Result;

/** The current async context, for code that will be called from another one. */
export function captureContext(): InContext {
  const resource = new AsyncResource('stashbridge');
  return (run) => resource.runInAsyncScope(run);
}

/** For timers that many calls share, which would otherwise run in the context of the call that set them. */
export const inNeutralContext: InContext = captureContext();

/**
 * The body of an async generator runs in the context of whoever reads it. This ties it to the given context instead.
 * The generator is changed in place, so that middleware still gets the object that the handler returned.
 */
export function bindGenerator(generator: AsyncGenerator, inContext: InContext): void {
  for (const name of ['next', 'return', 'throw'] as const) {
    const method = generator[name] as (value?: unknown) => Promise<IteratorResult<unknown>>;
    generator[name] = (value?: unknown) => inContext(() => method.call(generator, value));
  }
}
