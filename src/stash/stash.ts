import { onAbort } from '../base/abort.js';
import { shield, stderrLogger } from '../base/log.js';
import { abortSignal, checkOptions, limit, rule } from '../base/options.js';
import { ExpiringMap } from './expiring-map.js';

export type StashCallback<Value> = (error: Error | null, value?: Value) => void;

export interface StashOptions {
  /** Milliseconds until a callback expires, or `Infinity`. Default 5000. */
  timeout?: number;
  /** How many callbacks may be stashed at once. Default: no limit. */
  capacity?: number;
}

export interface Stash<Value> {
  /** Keeps `callback` until it is unstashed or expires. Throws on a duplicate key or a full stash. */
  stash(key: string, callback: StashCallback<Value>, options?: { timeout?: number }): void;
  /** Like `stash`, but returns a promise instead of taking a callback. */
  wait(key: string, options?: { timeout?: number; signal?: AbortSignal }): Promise<Value>;
  /** Removes the callback and returns it; `undefined` if the key is unknown or has expired. */
  unstash(key: string): StashCallback<Value> | undefined;
  unstashAll(): StashCallback<Value>[];
  stats(): { stashed: number; expired: number };
}

const timeoutRule = rule(
  'a number of milliseconds from 0, or Infinity',
  (value) => typeof value === 'number' && value >= 0,
);

function stashError(code: string, message: string, options?: ErrorOptions): Error {
  return Object.assign(new Error(message, options), { code });
}

/**
 * Callbacks by key, with expiry.
 *
 * @example
 * const stash = createStash<string>({ timeout: 1000 });
 * const greeting = stash.wait('a');
 * stash.unstash('a')?.(null, 'hello');
 */
export function createStash<Value = unknown>(options: StashOptions = {}): Stash<Value> {
  checkOptions('createStash', options, { timeout: timeoutRule, capacity: limit });
  const defaultTimeout = options.timeout ?? 5000;
  const capacity = options.capacity ?? Infinity;
  let expired = 0;

  const callbacks = new ExpiringMap<StashCallback<Value>>((callback, key) => {
    expired++;
    const error = stashError('TIMEOUT', `Key ${JSON.stringify(key)} expired before it was unstashed`);
    shield(stderrLogger, 'An expired callback', () => callback(error));
  });

  function stash(key: string, callback: StashCallback<Value>, overrides?: { timeout?: number }): void {
    if (typeof key !== 'string') throw new TypeError('stash: the key must be a string');
    if (typeof callback !== 'function') throw new TypeError('stash: the callback must be a function');
    if (overrides) checkOptions('stash', overrides, { timeout: timeoutRule });
    if (callbacks.has(key)) throw stashError('DUPLICATE_KEY', `Duplicate key ${JSON.stringify(key)}`);
    if (callbacks.size >= capacity) throw stashError('OVERLOADED', `The stash is full: its capacity is ${capacity}`);
    callbacks.add(key, callback, overrides?.timeout ?? defaultTimeout);
  }

  function wait(key: string, overrides: { timeout?: number; signal?: AbortSignal } = {}): Promise<Value> {
    return new Promise((resolve, reject) => {
      checkOptions('wait', overrides, { timeout: timeoutRule, signal: abortSignal });
      const { timeout, signal } = overrides;
      let release: (() => void) | undefined;
      const callback: StashCallback<Value> = (error, value) => {
        release?.();
        if (error) reject(error);
        else resolve(value as Value);
      };
      const abort = (): void => {
        // The key may have been unstashed, and stashed again by someone else.
        if (callbacks.get(key) === callback) callbacks.take(key);
        callback(
          stashError('ABORTED', `The wait for key ${JSON.stringify(key)} was aborted`, { cause: signal?.reason }),
        );
      };
      if (signal?.aborted) return abort();
      stash(key, callback, { timeout });
      if (signal) release = onAbort(signal, abort);
    });
  }

  return {
    stash,
    wait,
    unstash: (key) => callbacks.take(key),
    unstashAll: () => callbacks.takeAll(),
    stats: () => ({ stashed: callbacks.size, expired }),
  };
}
