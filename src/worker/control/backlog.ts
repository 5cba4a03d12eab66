import { type Message, REPLY, REQUEST } from '../../wire/message.js';
import type { Gate } from '../gate.js';
import type { Job } from '../job.js';

/** A request or a reply takes no longer than this to travel, in milliseconds. One that is older has waited. */
const TRAVEL_TIME = 50;

/**
 * Keeps a worker from spending itself on requests that have waited too long to be answered in time. Under a backlog
 * those are the next in line, every time. It does nothing until a request that had waited has missed its deadline, and
 * stops when none has, or no handler has ended, for a whole timeout.
 */
export class Backlog implements Gate {
  #standsUntil = 0;
  #latestHasWaited = false;
  #lastRunEndedAt = -Infinity;
  /** The handler's time and its mean deviation, smoothed as TCP smooths a round trip (RFC 6298). */
  #mean: number | undefined;
  #deviation = 0;

  screen(job: Job): undefined {
    this.#latestHasWaited = false;
    if (job.arrivedAt >= this.#standsUntil || !isFromBridge(job)) return;
    const remaining = job.remaining();
    this.#latestHasWaited = job.ttl - remaining > TRAVEL_TIME;
    if (!this.#latestHasWaited || this.#mean === undefined) return;
    // However much the handler's time varies, a request may wait for half of the time that it usually leaves.
    const needed = Math.min(this.#mean + 4 * this.#deviation + TRAVEL_TIME, (job.ttl + this.#mean) / 2);
    if (remaining < needed) job.stop('expired');
  }

  finishing(job: Job, reply: Message | undefined, duration: number): void {
    const now = performance.now();
    if (duration > 0) this.#lastRunEndedAt = now;
    if (duration > 0 && (job.stopped ?? 'expired') === 'expired') {
      const error = duration - (this.#mean ?? duration);
      this.#deviation += (Math.abs(error) - this.#deviation) / 4;
      this.#mean = (this.#mean ?? duration) + error / 8;
    }
    if (job.stopped === 'expired' && isFromBridge(job)) {
      const waited = job.ttl - (job.deadline - now) - duration;
      // Only a run corrects the handler's time, so skipped requests alone must not keep a backlog standing.
      if (waited > TRAVEL_TIME) this.#standsUntil = this.#lastRunEndedAt + job.ttl;
    }
    if (this.#latestHasWaited && reply && isFromBridge(job))
      reply.headers = { ...reply.headers, [REPLY.backlog]: Math.round(this.#mean ?? 0) };
  }
}

/** Another caller may go on waiting after its request's expiration. */
const isFromBridge = ({ request, ttl }: Job): boolean =>
  ttl < Infinity && request.headers?.[REQUEST.deadline] !== undefined;
