import { nextTurn } from './turns.js';

/** The longest delay that `setTimeout` honours. With a longer delay, the timer fires at once. */
export const MAX_DELAY = 2 ** 31 - 1;

/** A delay that `setTimeout` takes without printing a warning. */
export const toDelay = (ms: number): number => Math.max(0, Math.min(ms, MAX_DELAY));

/** Waits for `work` for at most `ms`, and says whether it succeeded in time. Leaves no timer behind. */
export function within(ms: number, work: Promise<unknown> | undefined): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, toDelay(ms), false);
    const end = (succeeded: boolean) => (): void => {
      clearTimeout(timer);
      resolve(succeeded);
    };
    Promise.resolve(work).then(end(true), end(false));
  });
}

/** The delay before retry number `attempt` (from 0): doubling up to `max`, with jitter so that peers spread out. */
export function backoff(attempt: number, max = 1000): number {
  return Math.min(max, 25 * 2 ** attempt) * (0.5 + Math.random() / 2);
}

export const ignore = (): void => {};

/** How long `close()` waits for the calls or requests that are under way, unless it is told otherwise. */
export const DEFAULT_GRACE = 10_000;

/** Like `within`, but a grace of 0 waits one event-loop tick and needs no timer, so it ends under a fake clock too. */
export const withinGrace = (grace: number, work: Promise<unknown>): Promise<unknown> =>
  grace > 0 ? within(grace, work) : nextTurn();
