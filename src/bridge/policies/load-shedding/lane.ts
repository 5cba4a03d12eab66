import type { Call } from '../../call.js';

/**
 * After a loss, a request may wait for this share of its timeout. It is just under half, so that a handler that needs half
 * of the timeout still answers in time.
 */
const TIMEOUT_SHARE = 0.45;
const MAX_SHARE = 0.75;

/**
 * The calls to one target that have the same priority and timeouts within a factor of two. A backlog can harm one lane
 * and spare another, so each lane is shed by itself. All times are in milliseconds.
 */
export class Lane {
  /** The calls that no worker has replied to yet. */
  waiting = 0;
  /** The longest timeout that has run out since the queue was last looked at. */
  lostTimeout = 0;
  /** Calls with at most this timeout are being shed. It is 0 while the lane is not being shed. */
  shedsUpTo = 0;
  /** Whether the workers were replying when a call was lost. If they were not, the rate of replies says nothing. */
  hasRate = false;
  #overloadSeenAt = 0;
  #lostAt = 0;
  #wasEmpty = false;
  /** The replies, and the time in which calls were waiting for them. The older part of each counts for less. */
  #replies = 0;
  #time = 0;
  #countedUntil = 0;
  #lastLatency = 0;

  /** The share grows while no call is lost, so that traffic which needs most of its timeout is no longer shed. */
  get timeoutShare(): number {
    return Math.min(MAX_SHARE, TIMEOUT_SHARE * (1 + (performance.now() - this.#lostAt) / (2 * this.shedsUpTo)));
  }

  /** Workers that have a backlog reply as fast as they can, so this many calls can be answered in good time. */
  get limit(): number {
    if (!this.hasRate) return Infinity;
    const latency = this.shedsUpTo * this.timeoutShare;
    // Every bridge rounds its limit up, so a reply that was slower than intended lowers the limit further.
    return Math.floor((this.#replies / this.#time) * latency * Math.min(1, latency / this.#lastLatency)) + 1;
  }

  began(now: number): void {
    if (this.waiting++ === 0) this.#countedUntil = now;
  }

  /** A call has had its first reply, or has ended without one. */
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

  /** The queue cannot be seen, so nothing is refused. The limit on waiting lasts until a timeout after the last loss. */
  couldNotLook(now: number, lastReplyAt: number): void {
    if (this.lostTimeout > 0) this.foundBacklog(now, lastReplyAt);
    else if (now - this.#overloadSeenAt > this.shedsUpTo) this.#stopShedding();
  }

  /** One empty look may be the effect of refusals. A lane over its limit may still be filling the workers' free slots. */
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
