import { createStash } from 'stashbridge';
import { expect, onTestFinished, test, vi } from 'vitest';
import { within } from '../../../src/base/time.js';

// Since version 21, Node prints a TimeoutNegativeWarning for a negative delay.

test('a stash sets no negative timer after an expiry callback that outlasted the next deadline', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const { clock } = setTimeout;
  const timers = vi.spyOn(clock, 'setTimeout');
  const [stash, second] = [createStash({ timeout: 100 }), vi.fn()];
  stash.stash('first', () => vi.spyOn(clock.performance, 'now').mockReturnValue(clock.performance.now() + 50));
  vi.advanceTimersByTime(10);
  stash.stash('second', second);
  vi.advanceTimersByTime(100);
  expect(second).toHaveBeenCalledOnce();
  expect(timers.mock.calls.map(([, delay]) => delay)).toEqual([100, 0]);
});

test('a wait whose time has passed sets no negative timer', async () => {
  const timers = vi.spyOn(globalThis, 'setTimeout');
  expect(await within(-5, Promise.resolve())).toBe(true);
  expect(timers.mock.calls[0][1]).toBe(0);
});
