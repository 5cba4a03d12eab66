import { inNeutralContext } from '../base/async-context.js';
import { ignore, within } from '../base/time.js';
import { inTime } from './in-time.js';
import type { Link } from './link.js';

export const CHECK_EVERY = 2000;
const TIMEOUT = 5000;
/** An answer may never come. If no further one has been expected for this long, the wait for it ends. */
const GIVE_UP_AFTER = 60_000;

export interface WatchdogOptions {
  /** Finishes the sentence "the broker is not answering …". */
  subject: string;
  /** Returns a promise that settles when the broker answers, or `undefined` if the broker owes no answer. */
  probe(): Promise<unknown> | undefined;
  /** `problem` has been set or cleared. */
  onChange?(): void;
}

/**
 * Notices that a part of the broker has stopped answering while the connection lives on, as happens when another node of
 * its cluster freezes or the majority is lost. A broker that is only busy still gives some answers, or is slow over other
 * round trips too, and `inTime` allows for that.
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

  /** Something has been sent, so a check is due soon. The embedded bus always answers. */
  expect(): void {
    this.#isExpecting = true;
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    if (this.link.dialer.url.protocol === 'memory:') return;
    inNeutralContext(() => setTimeout(() => void this.#check(), CHECK_EVERY).unref());
  }

  /** The broker has shown that it answers, or the channel that it owed an answer on has gone. */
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
