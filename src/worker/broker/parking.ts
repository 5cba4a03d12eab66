import { v4 as uuid } from 'uuid';
import { messageOf } from '../../base/log.js';
import { within } from '../../base/time.js';
import { copyOf, publishConfirmed } from '../../transport/copy.js';
import type { Link } from '../../transport/link.js';
import { PARKED } from '../../wire/parking.js';
import type { Job } from '../job.js';
import type { WorkerEvents } from '../types.js';
import { openParkedQueue, type ParkedQueue } from './parked-queue.js';

const DECLARE_TIMEOUT = 2000;
/** A declaration that the broker never answers ties up a channel, so wait this many milliseconds before another. */
const REDECLARE_AFTER = 60_000;
/** The requests that fail within this many milliseconds share one declaration. */
const DECLARATION_LASTS = 1000;

/** The id and reason that are fixed at the first try to park a request, and whether the parked queue has a copy yet. */
interface Entry {
  readonly id: string;
  readonly reason: string;
  kept: boolean;
}

/** Copies requests that must not run again to their queue's parked queue, where an operator can inspect them. */
export class Parking {
  readonly #declarations = new Map<string, Promise<ParkedQueue>>();
  readonly #entries = new WeakMap<Job, Entry>();

  constructor(
    private readonly link: Link,
    private readonly announce: (event: WorkerEvents['parked']) => void,
  ) {}

  isParked(job: Job): boolean {
    return this.#entries.get(job)?.kept === true;
  }

  /** The reason given at the first try to park the request, if there has been one. */
  firstReason(job: Job): string | undefined {
    return this.#entries.get(job)?.reason;
  }

  /**
   * Resolves to `undefined` once the request is parked, or else to the problem, and never rejects. The calling code
   * still has to answer and ack the request. A retry reuses the id and the reason of the first try.
   */
  async park(job: Job, reason: string): Promise<string | undefined> {
    const isFirstTry = !this.#entries.has(job);
    const entry = this.#entryFor(job, reason);
    try {
      const parkedQueue = await this.#declare(job);
      const name = JSON.stringify(parkedQueue.name);
      if (parkedQueue.room-- <= 0) throw new Error(`queue ${name} may drop a request to make room`);
      const headers = { [PARKED.id]: entry.id, [PARKED.at]: Date.now(), [PARKED.reason]: entry.reason };
      await publishConfirmed(this.link, parkedQueue.name, { ...copyOf(job.request, headers), persistent: true });
      entry.kept = true;
      this.#report(job, entry.reason, `It is kept in ${name}`);
      return undefined;
    } catch (error) {
      if (isFirstTry) this.reportRefusal(job, reason, messageOf(error));
      return messageOf(error);
    }
  }

  reportRefusal(job: Job, reason: string, problem: string): void {
    this.#entryFor(job, reason);
    // The channel has closed, so the broker has requeued the request and the next worker to get it will park it.
    if (!job.acks.channel.open) return;
    const held = job.request.replyTo ? '' : '. It stays unacked until it can be parked';
    this.#report(job, reason, `It could not be kept: ${problem}${held}`);
  }

  #entryFor(job: Job, reason: string): Entry {
    const entry = this.#entries.get(job) ?? { id: uuid(), reason, kept: false };
    this.#entries.set(job, entry);
    return entry;
  }

  #report(job: Job, reason: string, where: string): void {
    const { queue } = job;
    const { correlationId } = job.request;
    this.link.logger.error(
      job.logFields,
      `A request on ${JSON.stringify(queue)} will not be run again: ${reason}. ${where}`,
    );
    this.announce({ queue, correlationId, reason, kept: this.isParked(job) });
  }

  async #declare({ queue, source }: Job): Promise<ParkedQueue> {
    let declaring = this.#declarations.get(queue);
    if (!declaring) {
      declaring = source.queueArguments().then((args) => openParkedQueue(this.link, queue, args));
      this.#declarations.set(queue, declaring);
      const forget = (): boolean => this.#declarations.delete(queue);
      void within(REDECLARE_AFTER, declaring).then((done) =>
        done ? setTimeout(forget, DECLARATION_LASTS).unref() : forget(),
      );
    }
    if (await within(DECLARE_TIMEOUT, declaring.catch(messageOf))) return declaring;
    throw new Error(`the broker did not declare the parked queue within ${DECLARE_TIMEOUT} ms`);
  }
}
