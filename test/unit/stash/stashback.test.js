import fc from 'fast-check';
import original from 'stashback';
import ours from 'stashbridge/stashback';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

const key = fc.constantFrom('a', 'b', '', 'toString', 7, '7', 2, null);
const overrides = fc.option(
  fc.record(
    {
      timeout: fc.constantFrom(0, 3, 10, 4.5, '6', 1, undefined),
      onUnknownKey: fc.nat(9),
      onDuplicateKey: fc.nat(9),
      onExpiry: fc.nat(9),
    },
    { requiredKeys: [] },
  ),
  { nil: undefined },
);
const operation = fc.record({
  name: fc.constantFrom('stash', 'stash', 'stash', 'unstash', 'unstash', 'unstashAll', 'wait', 'wait'),
  key,
  overrides,
  ms: fc.nat(6),
});

/** Everything that a program could observe, step by step. */
function observe(factory, defaults, operations) {
  const steps = [];
  let seen = [];
  const see = (...facts) => seen.push(JSON.stringify([performance.now() - start, ...facts]));
  const hook = (name, id) => (hookKey, proceed) => {
    see(name, id, hookKey);
    proceed(new Error(`hook ${id}`));
    return id;
  };
  const withHooks = (options) =>
    Object.fromEntries(
      Object.entries(options).map(([name, value]) => [name, name === 'timeout' ? value : hook(name, value)]),
    );
  const start = performance.now();
  const stash = factory(defaults && withHooks(defaults));

  for (const [index, { name, key, overrides, ms }] of [...operations, { name: 'wait', ms: 20 }].entries()) {
    const options = overrides ? [withHooks(overrides)] : [];
    const callback = (error, value) => see('called', index, error?.message, value);
    const next = (...args) => {
      const [error, result] = args;
      see('next', args.length, error === null ? null : error.message, typeof result);
      if (Array.isArray(result)) for (const [place, entry] of result.entries()) entry.callback(null, place);
      else result?.(null, 'value');
    };
    if (name === 'wait') vi.advanceTimersByTime(ms);
    else
      see(
        'returned',
        stash[name](...{ stash: [key, callback], unstash: [key], unstashAll: [] }[name], ...options, next),
      );
    // Node promises no order between timers of different lengths that are due in the same millisecond.
    steps.push({ seen: name === 'wait' ? seen.sort() : seen, stats: stash.stats() });
    seen = [];
  }
  return steps;
}

test('behaves as stashback 2.0.1 does, for any sequence of operations', () => {
  const property = fc.property(
    overrides,
    fc.array(operation, { maxLength: 40, size: 'max' }),
    (defaults, operations) => {
      expect(observe(ours, defaults, operations)).toEqual(observe(original, defaults, operations));
    },
  );
  fc.assert(property, { seed: 2, numRuns: 500 });
});

const works = (check) => (factory) => {
  try {
    return check(factory({}));
  } catch {
    return false;
  }
};

const roundTrip = (key) => (stash) => {
  const callback = () => {};
  let found;
  stash.stash(key, callback, () => {});
  stash.unstash(key, (_error, unstashed) => {
    found = unstashed;
  });
  return found === callback;
};

const survives = (timeout) => (stash) => {
  stash.stash('a', vi.fn(), { timeout }, () => {});
  vi.advanceTimersByTime(1000);
  return stash.stats().stashed === 1;
};

test.each([
  ['the key "hasOwnProperty"', works(roundTrip('hasOwnProperty'))],
  ['the key "__proto__"', works(roundTrip('__proto__'))],
  ['an infinite timeout', works(survives(Infinity))],
  ['a timeout of a month', works(survives(31 * 86_400_000))],
  [
    'calling what unstashAll gives',
    works((stash) => {
      const callback = vi.fn();
      stash.stash('a', callback, () => {});
      stash.unstashAll((_error, [unstashed]) => unstashed('done'));
      return callback.mock.calls[0][0] === 'done';
    }),
  ],
  [
    'a hook left undefined',
    works((stash) => {
      const next = vi.fn();
      stash.unstash('a', { onUnknownKey: undefined }, next);
      return next.mock.calls[0][0].message === 'Unknown key: a';
    }),
  ],
])('works where the original does not: %s', (_title, check) => {
  expect({ original: check(original), ours: check(ours) }).toEqual({ original: false, ours: true });
});
