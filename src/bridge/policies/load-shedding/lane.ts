import type { Call } from '../../call.js';

/**
 * After a call has timed out, later requests may wait in the queue for this share of their timeout. The share is just
 * under half, so that a handler that needs half of the timeout still replies in time.
 */
const TIMEOUT_SHARE = 0.45;
const MAX_SHARE = 0.75;

/**
 * The calls to one target that have the same priority, and timeouts within a factor of two. A backlog can make one
 * lane's calls time out and not another's, so each lane is shed separately. All times are in milliseconds.
 */
export class Lane {
  /** How many pending calls have had no reply yet. */
  waiting = 0;
  /** The longest timeout among the calls that have timed out since the queue was last inspected. */
  lostTimeout = 0;
  /** Calls with at most this timeout are being shed. It is 0 while the lane is not being shed. */
  shedsUpTo = 0;
  /** Whether the workers were replying when a call timed out. If not, the measured reply rate is meaningless. */
  hasRate = false;
  #overloadSeenAt = 0;
  #lostAt = 0;
  #wasEmpty = false;
  /** The reply rate is `#replies / #time`. `#time` runs only while calls are waiting, and both decay exponentially. */
  #replies = 0;
  #time = 0;
  #countedUntil = 0;
  #lastLatency = 0;

  /**
   * The share of its timeout that a request may spend queued. The share grows while no call times out, so that calls
   * which need most of their timeout stop being shed.
   */
  get timeoutShare(): number {
    return Math.min(MAX_SHARE, TIMEOUT_SHARE * (1 + (performance.now() - this.#lostAt) / (2 * this.shedsUpTo)));
  }

  /**
   * How many calls may wait at once: the reply rate times the allowed wait. Workers with a backlog reply as fast as
   * they can, so the measured rate is their capacity.
   */
  get limit(): number {
    if (!this.hasRate) return Infinity;
    const latency = this.shedsUpTo * this.timeoutShare;
    // Each bridge rounds its limit up, and the excess adds up. So scale the limit down if the last reply came too late.
    return Math.floor((this.#replies / this.#time) * latency * Math.min(1, latency / this.#lastLatency)) + 1;
  }

  began(now: number): void {
    if (this.waiting++ === 0) this.#countedUntil = now;
  }

  /** Records that a call has had its first reply (`replies` is 1), or has ended without a reply (0). */
  stoppedWaiting(replies: 0 | 1, { timeout, startedAt }: Call, now: number): void {
    if (replies) this.#lastLatency = now - startedAt;
    const kept = Math.exp((this.#countedUntil - now) / timeout);
    this.#replies = this.#replies * kept + replies;
    this.#time = this.#time * kept + (1 - kept) * timeout;
    this.#countedUntil = now;
    this.waiting--;
  }

  foundBacklog(now: number, lastReplyAt: number): void {
    if (this.lostTimeout > 0) this.#lostAt = now;
    this.shedsUpTo = Math.max(this.shedsUpTo, this.lostTimeout);
    this.hasRate ||= now - lastReplyAt < this.lostTimeout / 2;
    this.#overloadSeenAt = now;
    this.#wasEmpty = false;
    this.lostTimeout = 0;
  }

  /**
   * The queue could not be inspected, so no call is refused. Requests still carry `maxWait`, until `shedsUpTo`
   * milliseconds have passed without a call timing out.
   */
  couldNotLook(now: number, lastReplyAt: number): void {
    if (this.lostTimeout > 0) this.foundBacklog(now, lastReplyAt);
    else if (now - this.#overloadSeenAt > this.shedsUpTo) this.#stopShedding();
  }

  /**
   * The queue must be found empty twice in a row to stop shedding, because refusing calls can itself empty the queue. A
   * lane at its limit is shed a while longer, since its calls may still be filling the workers' prefetch.
   */
  foundEmpty(now: number): void {
    const isCalm = this.waiting < this.limit || now - this.#overloadSeenAt > this.shedsUpTo * TIMEOUT_SHARE;
    if (this.#wasEmpty && isCalm) this.#stopShedding();
    this.#wasEmpty = true;
    this.lostTimeout = 0;
  }

  #stopShedding(): void {
    this.shedsUpTo = 0;
    this.hasRate = false;
  }
}
