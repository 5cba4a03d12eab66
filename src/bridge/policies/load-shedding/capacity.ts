/** Calls are first refused when they would take this share of their timeout, so that a burst that fits gets through. */
const FIRST_SHARE = 0.9;
/** Each refusal lowers the share, down to this. That leaves room for slow requests and for errors in the estimate. */
const STEADY_SHARE = 0.5;
const SHRINK = 0.2;
/** The share starts afresh after this long without a refusal, so that refusals stop soon after an overload. */
const RESET_AFTER = 400;
/** Replies are sampled for this share of the timeout, but for no more than `MAX_SAMPLE` milliseconds. */
const SAMPLE_SHARE = 0.05;
const MAX_SAMPLE = 500;
const MIN_SAMPLE_REPLIES = 4;
/** Latency that grows by this much each millisecond, or that passes this share of the timeout, shows a queue. */
const RISING = 0.4;
const NEAR_DEADLINE = 0.75;
/** An overload is over when no call has been refused for this long, or for a whole timeout if that is longer. */
const CALM = 1000;
/** Without a few calls under way, nothing could be learned. */
const MIN_LIMIT = 2;
/** Fewer timeouts in a row than this are put down to slow requests, and not to a queue. */
const MIN_TIMEOUTS = 10;

/** The replies of a short time. It begins with a reply, which is not counted. */
class Sample {
  replies = 0;
  /** The lowest latency. Slow requests raise the mean, but only a queue raises this. */
  lowest = Infinity;

  constructor(public start = Number.NaN) {}
}

/**
 * Learns from the timing of one target's replies how many calls may wait for it. All times are in milliseconds.
 *
 * The rate of replies is the workers' capacity only while calls queue for them. So there is no limit until two samples
 * in a row have shown a growing queue. Slow but steady replies, a sudden burst and silence show no such thing. With a
 * limit, a call is admitted only if it and the calls ahead of it can be answered in time at the measured rate.
 */
export class Capacity {
  /** The calls that no worker has replied to yet. */
  waiting = 0;
  /** The latency of a call that does not queue. */
  #baseline = Infinity;
  #lastLatency = 0;
  #lastReplyAt = 0;
  #timeoutsInARow = 0;
  /** The sample that is being taken, and the one before it. */
  #sample = new Sample();
  #previous = { lowest: Infinity, waiting: 0, queueing: false };
  /** The sums that give the rate of replies. Older samples count for less and less. */
  #replies = 0;
  #time = 0;
  #limited = false;
  #share = FIRST_SHARE;
  #lastRefusalAt = -Infinity;
  /** When a reply last came within the latency that the limit aims for. */
  #onTargetAt = 0;

  /** How many calls may wait before one with this timeout is refused. */
  limit(timeout: number): number {
    if (!this.#limited) return Infinity;
    return Math.max(MIN_LIMIT, Math.ceil((this.#replies / this.#time) * this.#targetLatency(timeout)));
  }

  /** Returns 0 if the call fits. Otherwise it counts as refused, and the result says when to try again. */
  check(timeout: number, now: number): number {
    if (!this.#limited) return 0;
    if (this.waiting === 0 && !this.#isRefusing(timeout, now)) this.#lift();
    if (now - this.#lastRefusalAt > RESET_AFTER) this.#share = FIRST_SHARE;
    const excess = this.waiting + 1 - this.limit(timeout);
    if (excess <= 0) return 0;
    const timePerReply = this.#time / this.#replies;
    this.#share = Math.max(STEADY_SHARE, this.#share - (SHRINK * timePerReply) / timeout);
    this.#lastRefusalAt = now;
    return Math.ceil(Math.max(CALM, Math.min(timeout, excess * timePerReply)));
  }

  replied(latency: number, timeout: number, now: number): void {
    const sample = this.#sample;
    this.#lastLatency = latency;
    this.#timeoutsInARow = 0;
    this.#lastReplyAt = now;
    if (latency < this.#baseline) this.#baseline = latency;
    if (latency < sample.lowest) sample.lowest = latency;
    if (Number.isNaN(sample.start)) sample.start = now;
    else sample.replies++;
    const elapsed = now - sample.start;
    const enough = sample.replies >= MIN_SAMPLE_REPLIES || (this.#limited && elapsed > timeout / 2);
    if (enough && elapsed >= Math.max(Math.min(SAMPLE_SHARE * timeout, MAX_SAMPLE), this.#baseline))
      this.#closeSample(timeout, now);
  }

  /**
   * A queue can grow so fast that replies stop before two samples are complete, because every request reaches a worker
   * too late. That differs from a deploy in that the last replies were slow.
   */
  timedOut(timeout: number, now: number): void {
    const silence = now - this.#lastReplyAt;
    if (!this.#limited) {
      if (++this.#timeoutsInARow < MIN_TIMEOUTS) return;
      if (this.#lastLatency < this.#baseline + timeout / 10 || this.#lastLatency < timeout / 4) return;
      const elapsed = this.#lastReplyAt - this.#sample.start || 0;
      this.#replies = Math.max(1, this.#replies + this.#sample.replies);
      // If no sample has any length yet, the last reply's own wait is all that there is to go by.
      this.#time = this.#time + elapsed || this.#lastLatency;
      this.#sample = new Sample();
      this.#limited = true;
      this.#onTargetAt = now;
    } else if (silence > 1.5 * timeout) {
      // Even the calls that were admitted under the limit get no reply.
      this.#replies /= 2;
      this.#lastReplyAt = now;
    }
  }

  #closeSample(timeout: number, now: number): void {
    const { start, replies, lowest } = this.#sample;
    const previous = this.#previous;
    const elapsed = now - start;
    const nearDeadline = lowest > Math.max(NEAR_DEADLINE * timeout, this.#baseline + timeout / 10);
    const growing = lowest - previous.lowest >= RISING * elapsed && this.waiting - previous.waiting >= replies / 2;
    const queueing = growing || (nearDeadline && (this.#limited || lowest >= previous.lowest));

    // A sample of few replies is mostly chance, so it leans more on the earlier ones.
    const kept = this.#limited || previous.queueing ? Math.min(0.9, 0.3 + 10 / (10 + replies)) : 0;
    this.#replies = this.#replies * kept + replies;
    this.#time = this.#time * kept + elapsed;

    if (!this.#limited || lowest <= this.#targetLatency(timeout)) this.#onTargetAt = now;
    else if (now - this.#onTargetAt > 2 * timeout) {
      // Refusing calls has not brought the latency down, so the handler itself has become slower.
      this.#baseline = lowest;
      this.#onTargetAt = now;
    }
    if (queueing && previous.queueing) this.#limited = true;
    else if (!queueing && !this.#isRefusing(timeout, now)) this.#lift();
    this.#previous = { lowest, waiting: this.waiting, queueing };
    this.#sample = new Sample(now);
  }

  #targetLatency(timeout: number): number {
    const baseline = Math.min(this.#baseline, FIRST_SHARE * timeout);
    return baseline + this.#share * (timeout - baseline);
  }

  #isRefusing(timeout: number, now: number): boolean {
    return now - this.#lastRefusalAt < Math.max(CALM, timeout);
  }

  #lift(): void {
    this.#limited = false;
    this.#share = FIRST_SHARE;
  }
}
