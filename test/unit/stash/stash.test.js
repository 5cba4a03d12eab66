import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { createStash } from 'stashbridge';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';

describe('with a fake clock', () => {
  beforeEach(() => vi.useFakeTimers());
  afterEach(() => vi.useRealTimers());

  test.each(['a', '', '__proto__', 'hasOwnProperty', '🐇'])('hands back the callback under %j once', (key) => {
    const stash = createStash();
    const callback = vi.fn();
    stash.stash(key, callback);
    expect(stash.unstash(key)).toBe(callback);
    expect(stash.unstash(key)).toBeUndefined();
    expect(vi.getTimerCount()).toBe(0);
  });

  test('refuses a duplicate key and a full stash, and keeps what it has', () => {
    const stash = createStash({ capacity: 1 });
    const first = vi.fn();
    stash.stash('a', first);
    expect(() => stash.stash('a', vi.fn())).toThrow(/Duplicate key "a"/);
    expect(() => stash.stash('b', vi.fn())).toThrow(/capacity is 1/);
    expect(stash.unstashAll()).toEqual([first]);
  });

  test('expires each callback at its own deadline, whatever else is stashed and unstashed', () => {
    const step = fc.record({
      key: fc.constantFrom('a', 'b', 'c', 'd', 'e'),
      timeout: fc.constantFrom(1, 5, 20, Infinity),
      advance: fc.nat(8),
    });
    const property = fc.property(fc.array(step, { maxLength: 60 }), (steps) => {
      const stash = createStash();
      const deadlines = new Map();
      const expiries = [];
      for (const { key, timeout, advance } of steps) {
        if (deadlines.delete(key)) expect(stash.unstash(key)).toBeTypeOf('function');
        else {
          const deadline = performance.now() + timeout;
          deadlines.set(key, deadline);
          stash.stash(
            key,
            (error) => deadlines.delete(key) && expiries.push([error.code, performance.now() - deadline]),
            { timeout },
          );
        }
        vi.advanceTimersByTime(advance);
        expect([...deadlines.values()].every((deadline) => deadline > performance.now())).toBe(true);
        expect(stash.stats()).toEqual({ stashed: deadlines.size, expired: expiries.length });
      }
      for (const expiry of expiries) expect(expiry).toEqual(['TIMEOUT', 0]);
      stash.unstashAll();
      expect(vi.getTimerCount()).toBe(0);
    });
    fc.assert(property, { seed: 1 });
  });

  test('honours a timeout longer than a timer can hold, and ignores the wall clock', () => {
    const stash = createStash({ timeout: 2 ** 32 });
    const callback = vi.fn();
    stash.stash('a', callback);
    vi.setSystemTime(Date.now() + 2 ** 33);
    vi.advanceTimersByTime(2 ** 32 - 1);
    expect(callback).not.toHaveBeenCalled();
    vi.advanceTimersByTime(1);
    expect(callback).toHaveBeenCalledOnce();
  });

  test('a callback that throws, or stashes again, does not disturb the others', () => {
    const log = vi.spyOn(console, 'error').mockImplementation(() => {});
    const stash = createStash({ timeout: 10 });
    const [second, again] = [vi.fn(), vi.fn()];
    stash.stash('a', () => {
      throw new Error('oops');
    });
    stash.stash('b', second);
    stash.stash('c', () => stash.stash('c', again));
    vi.advanceTimersByTime(10);
    expect([second.mock.calls.length, again.mock.calls.length, log.mock.calls.length]).toEqual([1, 0, 1]);
    vi.advanceTimersByTime(10);
    expect(again).toHaveBeenCalledOnce();
    log.mockRestore();
  });
});

test('wait resolves, rejects, expires and aborts, and releases its signal', async () => {
  const stash = createStash();
  const controller = new AbortController();
  const { signal } = controller;
  const waits = ['ok', 'bad', 'slow'].map((key) => stash.wait(key, { signal, timeout: 5 }));
  stash.unstash('ok')(null, 7);
  stash.unstash('bad')(new Error('no'));
  expect(await Promise.allSettled(waits)).toMatchObject([
    { value: 7 },
    { reason: { message: 'no' } },
    { reason: { code: 'TIMEOUT' } },
  ]);
  expect(getEventListeners(signal, 'abort')).toEqual([]);

  const aborted = stash.wait('x', { signal });
  controller.abort('enough');
  await expect(aborted).rejects.toMatchObject({ code: 'ABORTED', cause: 'enough' });
  await expect(stash.wait('y', { signal })).rejects.toMatchObject({ code: 'ABORTED' });
  expect(stash.stats()).toEqual({ stashed: 0, expired: 1 });
});

test.each([{ timeout: -1 }, { timeout: Number.NaN }, { capacity: 0 }, { timeot: 5 }])(
  'names the bad option in %j',
  (options) => {
    expect(() => createStash(options)).toThrow(`"${Object.keys(options)[0]}"`);
  },
);
