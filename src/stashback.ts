import { AsyncResource } from 'node:async_hooks';
import { shield, stderrLogger } from './base/log.js';
import { ignore } from './base/time.js';
import { ExpiringMap } from './stash/expiring-map.js';

// biome-ignore lint/suspicious/noExplicitAny: stashback is untyped, and takes any key and any callback
type Untyped = any;
type Callback = (...args: Untyped[]) => unknown;
type Next<Result = never> = (error: Error | null, result: Result) => unknown;
/** stashback documents `unstashAll` results as functions, but returns `{ callback, options }`. This type is both. */
type Unstashed = Callback & { callback: Callback; options: StashbackOptions };

export interface StashbackOptions {
  /** Milliseconds until a callback expires. Default: never. */
  timeout?: number;
  onUnknownKey?(key: Untyped, next: Callback): unknown;
  onDuplicateKey?(key: Untyped, next: Callback): unknown;
  onExpiry?(key: Untyped, callback: Callback): unknown;
}

export interface Stashback {
  stash(key: Untyped, callback: Callback, next: Next): void;
  stash(key: Untyped, callback: Callback, overrides: StashbackOptions, next: Next): void;
  unstash(key: Untyped, next: Next<Callback>): void;
  unstash(key: Untyped, overrides: StashbackOptions, next: Next<Callback>): void;
  unstashAll(next: Next<Unstashed[]>): void;
  unstashAll(overrides: StashbackOptions, next: Next<Unstashed[]>): void;
  stats(): { stashed: number; expired: number };
}

interface Stashed {
  key: unknown;
  callback: Callback;
  options: StashbackOptions;
  /** stashback has a timer for each key, so a callback expires in the async context that stashed it. */
  context: AsyncResource;
}

const hooks = {
  onUnknownKey: (key: unknown, next: Callback): unknown => next(new Error(`Unknown key: ${String(key)}`), ignore),
  onDuplicateKey: (key: unknown, next: Callback): unknown => next(new Error(`Duplicate key: ${String(key)}`)),
  onExpiry: (_key: unknown, callback: Callback): unknown => callback(new Error('Expired by stashback')),
};

/** stashback's keys are property names: 7 and '7' are the same key. */
const toName = (key: unknown): string | symbol => (typeof key === 'symbol' ? key : String(key));

/** A drop-in for the `stashback` 2.0.1 package. */
function stashback(overrides?: StashbackOptions): Stashback {
  const defaults: StashbackOptions = { ...hooks, ...overrides };
  let expired = 0;
  const vault = new ExpiringMap<Stashed, string | symbol>(({ key, callback, options, context }) => {
    expired++;
    shield(stderrLogger, 'An expired callback', () =>
      context.runInAsyncScope(options.onExpiry ?? hooks.onExpiry, options, key, callback),
    );
  });

  /** Parses the trailing `([overrides], next)` arguments of `stash`, `unstash` and `unstashAll`. */
  function read(first: unknown, second: unknown): [StashbackOptions, Callback] {
    if (second === undefined && typeof first === 'function') return [defaults, first as Callback];
    return [{ ...defaults, ...(first as StashbackOptions) }, (second as Callback | undefined) ?? ignore];
  }

  return {
    stash(key: unknown, callback: Callback, first?: unknown, second?: unknown): unknown {
      const [options, next] = read(first, second);
      if (vault.has(toName(key))) return (options.onDuplicateKey ?? hooks.onDuplicateKey).call(options, key, next);
      // Like setTimeout, treat a numeric string as its number and any other invalid timeout as 1 ms.
      const timeout = options.timeout ? Math.max(1, Math.trunc(Number(options.timeout)) || 1) : Infinity;
      vault.add(toName(key), { key, callback, options, context: new AsyncResource('stashback') }, timeout);
      next(null);
      return undefined;
    },
    unstash(key: unknown, first?: unknown, second?: unknown): unknown {
      const [options, next] = read(first, second);
      const stashed = vault.take(toName(key));
      if (!stashed) return (options.onUnknownKey ?? hooks.onUnknownKey).call(options, key, next);
      next(null, stashed.callback);
      return undefined;
    },
    unstashAll(first?: unknown, second?: unknown): void {
      const [, next] = read(first, second);
      // Passing through an object gives stashback's order: whole-number keys first.
      const byName = Object.fromEntries(vault.takeAll().map((stashed) => [toName(stashed.key), stashed]));
      const unstashed = Reflect.ownKeys(byName).map((name): Unstashed => {
        const { callback, options } = byName[name as string] as Stashed;
        return Object.assign((...args: unknown[]) => callback(...args), { callback, options });
      });
      next(null, unstashed);
    },
    stats: () => ({ stashed: vault.size, expired }),
  };
}

export default stashback;
