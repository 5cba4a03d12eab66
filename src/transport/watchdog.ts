import { inNeutralContext } from '../base/async-context.js';
import { ignore, within } from '../base/time.js';
import { inTime } from './in-time.js';
import type { Link } from './link.js';

export const CHECK_EVERY = 2000;
const TIMEOUT = 5000;
/** A probe may never be answered. The wait for it ends once `expect()` has not been called for this long. */
const GIVE_UP_AFTER = 60_000;

export interface WatchdogOptions {
  /** Finishes the sentence "the broker is not answering …". */
  subject: string;
  /** Returns a promise that settles when the broker answers, or `undefined` if the broker owes no answer. */
  probe(): Promise<unknown> | undefined;
  /** Called when the watchdog's `problem` is set or cleared. */
  onChange?(): void;
}

/**
 * Detects that part of the broker has stopped answering while the connection stays open, as happens when another
 * cluster node freezes or the cluster loses its majority. A broker that is merely busy is not reported: it still gives
 * some answers, or it is slow on other round trips too, which `inTime` allows for.
 */
export class Watchdog {
  problem: string | undefined;
  #isExpecting = false;
  #isScheduled = false;
  #endWait: (() => void) | undefined;

  constructor(
    private readonly link: Link,
    private readonly options: WatchdogOptions,
  ) {}

  /** Call this after a send, to schedule a check. The embedded bus always answers, so it is never checked. */
  expect(): void {
    this.#isExpecting = true;
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    if (this.link.dialer.url.protocol === 'memory:') return;
    inNeutralContext(() => setTimeout(() => void this.#check(), CHECK_EVERY).unref());
  }

  /** Ends the wait for a probe. Call this when the broker has answered, or the probed channel has closed. */
  answered(): void {
    this.#endWait?.();
    this.#endWait = undefined;
  }

  async #check(): Promise<void> {
    this.#isExpecting = false;
    const probe = this.options.probe();
    if (probe) {
      const answer = Promise.race([probe.catch(ignore), new Promise<void>((resolve) => (this.#endWait = resolve))]);
      await inTime(this.link, answer, TIMEOUT).catch(() => this.#reportUntil(answer));
    }
    this.#isScheduled = false;
    if (this.#isExpecting) this.expect();
  }

  async #reportUntil(answer: Promise<unknown>): Promise<void> {
    const { subject, onChange } = this.options;
    const text = `broker is not answering ${subject}; its cluster may have lost a node or its majority`;
    this.link.logger.warn({}, `The ${text}`);
    this.problem = `the ${text}`;
    onChange?.();
    do this.#isExpecting = false;
    while (!(await within(GIVE_UP_AFTER, answer)) && this.#isExpecting);
    this.problem = undefined;
    onChange?.();
  }
}
