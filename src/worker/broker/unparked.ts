import { setTimeout as sleep } from 'node:timers/promises';
import { backoff } from '../../base/time.js';
import { copyOf, publishConfirmed } from '../../transport/copy.js';
import type { Link } from '../../transport/link.js';
import type { Job } from '../job.js';
import type { Parking } from './parking.js';

const MAX_RETRY_DELAY = 5000;
const PARKED_AT_ONCE = 64;
/** Above this much held memory, each newly held message keeps its prefetch slot, so the rest stay in the queue. */
const MAX_BYTES = 256 * 1024 * 1024;
/** About how much memory a message takes beside its body. */
const JOB_BYTES = 4096;
/**
 * A held message is republished to its queue after this long. The broker closes the channel of a delivery that stays
 * unacked for 30 minutes, and a quorum queue drops a message that is requeued too often.
 */
const REQUEUE_AFTER = 10 * 60_000;

interface Held {
  job: Job;
  reason: string;
  /** When the message is to be republished at the back of its queue, on the `performance.now()` clock. */
  requeueAt: number;
  release(): void;
}

/** Holds one queue's failed one-way messages that could not be parked. They stay unacked, so none is lost. */
export class Unparked {
  readonly #held = new Set<Held>();
  #bytes = 0;
  #retrying = false;
  #problem = 'an earlier request is waiting to be parked';

  constructor(
    private readonly link: Link,
    private readonly parking: Parking,
  ) {}

  get size(): number {
    return this.#held.size;
  }

  get isFull(): boolean {
    return this.#bytes >= MAX_BYTES;
  }

  /** Resolves once the message may be acked, or its channel has closed and the broker has requeued it. */
  async parkOrHold(job: Job, reason: string): Promise<void> {
    const wasTried = this.parking.firstReason(job) !== undefined;
    // An earlier try means that recovery found that the message crashes workers. Republishing it would crash more.
    const requeueAt = wasTried ? Infinity : performance.now() + REQUEUE_AFTER;
    // If other messages are held, skip the try to park, which could occupy this job's concurrency slot for seconds.
    if (!wasTried && this.size > 0) this.parking.reportRefusal(job, reason, this.#problem);
    else if (!wasTried) this.#problem = (await this.parking.park(job, reason)) ?? this.#problem;
    if (this.parking.isParked(job)) return;
    const bytes = job.request.body.length + JOB_BYTES;
    this.#bytes += bytes;
    await new Promise<void>((release) => {
      this.#held.add({ job, reason, requeueAt, release });
      if (!this.#retrying) void this.#retry();
      job.source.setAside(job, !this.isFull);
    });
    this.#bytes -= bytes;
  }

  /** Retries parking: one message after a backoff while tries are refused, and several at once after a success. */
  async #retry(): Promise<void> {
    this.#retrying = true;
    for (let refusals = 1; this.size > 0; ) {
      if (refusals > 0) await sleep(backoff(refusals, MAX_RETRY_DELAY), undefined, { ref: false });
      const next = [...this.#held].slice(0, refusals > 0 ? 1 : PARKED_AT_ONCE);
      const released = await Promise.all(next.map((held) => this.#tryAgain(held)));
      refusals = released.includes(true) ? 0 : refusals + 1;
      if (refusals > 0) await this.#requeueOverdue();
    }
    this.#retrying = false;
  }

  /** A refused message moves behind the other held messages, in case the refusal is specific to that message. */
  async #tryAgain(held: Held): Promise<boolean> {
    const { job, reason } = held;
    if (job.acks.channel.open) this.#problem = (await this.parking.park(job, reason)) ?? this.#problem;
    const isOver = this.parking.isParked(job) || !job.acks.channel.open;
    if (isOver) this.#release(held);
    else if (this.#held.delete(held)) this.#held.add(held);
    return isOver;
  }

  async #requeueOverdue(): Promise<void> {
    for (const held of this.#held) {
      const { queue, request, acks } = held.job;
      if (acks.channel.open && held.requeueAt > performance.now()) continue;
      try {
        if (acks.channel.open) await publishConfirmed(this.link, queue, copyOf(request, {}));
      } catch {
        // The message's own queue refuses the copy too, so keep holding the message.
        return;
      }
      this.#release(held);
    }
  }

  #release(held: Held): void {
    this.#held.delete(held);
    held.release();
  }
}
