/** The limit aims for calls to wait for this share of the time that their handler leaves them. */
const WAIT_SHARE = 0.5;
/** A limit that refuses calls although the queue is empty is too low, and is multiplied by this. */
const GROWTH = 1.5;

/**
 * Works out how many calls may wait for one target. All times are in milliseconds.
 *
 * There is no limit until a call has been lost while requests were waiting. Workers that have a backlog reply as fast as
 * they can, so the rate of replies is then their capacity. A call is admitted if it and the calls ahead of it can be
 * answered in time at that rate.
 */
export class Capacity {
  /** The calls that no worker has replied to yet. */
  waiting = 0;
  /** When a limit was last set. */
  limitedAt = -Infinity;
  /** The longest timeout that has run out in this overload. A call that has more time is not refused, so 0 is no limit. */
  #longestLost = 0;
  /** The handler's time as its worker reports it, or else the lowest latency since the limit was last lifted. */
  #handlerTime = Infinity;
  #lastLatency = 0;
  /** The replies, and the time in which calls were waiting for them. The older part of each counts for less. */
  #replies = 0;
  #time = 0;
  #countedUntil = 0;
  #hasRefused = false;

  get isLimited(): boolean {
    return this.#longestLost > 0;
  }

  /** How many calls may wait before one with this timeout is refused. */
  limit(timeout: number): number {
    if (timeout > this.#longestLost) return Infinity;
    const latency = this.#targetLatency(timeout);
    // Every bridge rounds its limit up, so a latency above the target lowers the limit further.
    return Math.floor((this.#replies / this.#time) * latency * Math.min(1, latency / this.#lastLatency)) + 1;
  }

  /** Whether a call with this timeout may wait. If not, it counts as refused. */
  admits(timeout: number): boolean {
    if (this.waiting < this.limit(timeout)) return true;
    this.#hasRefused = true;
    return false;
  }

  began(now: number): void {
    if (this.waiting++ === 0) this.#countedUntil = now;
  }

  /** `handlerTime` is given by a worker that has a backlog. */
  replied(latency: number, timeout: number, now: number, handlerTime: number | undefined): void {
    this.#count(1, timeout, now);
    this.#lastLatency = latency;
    this.#handlerTime = handlerTime ?? Math.min(this.#handlerTime, latency);
  }

  /** A call has timed out while requests were waiting. */
  lost(timeout: number, now: number): void {
    this.#count(0, timeout, now);
    if (!this.isLimited) this.limitedAt = now;
    this.#longestLost = Math.max(this.#longestLost, timeout);
  }

  /** No request is waiting. The overload is over, unless only the refusals keep the queue empty. */
  emptied(): void {
    if (!this.#hasRefused) return void this.lift();
    const rate = (GROWTH * this.waiting) / this.#targetLatency(this.#longestLost);
    this.#replies = Math.max(this.#replies, rate * this.#time);
  }

  /** Starts a new period in which refusals are noted. */
  looked(): void {
    this.#hasRefused = false;
  }

  lift(): void {
    this.#longestLost = 0;
    this.#handlerTime = Infinity;
  }

  #targetLatency(timeout: number): number {
    const handlerTime = Math.min(this.#handlerTime, timeout);
    return handlerTime + WAIT_SHARE * (timeout - handlerTime);
  }

  #count(replies: number, timeout: number, now: number): void {
    const elapsed = now - this.#countedUntil;
    const kept = Math.exp(-elapsed / timeout);
    this.#replies = this.#replies * kept + replies;
    this.#time = this.#time * kept + (1 - kept) * timeout;
    this.#countedUntil = now;
  }
}
