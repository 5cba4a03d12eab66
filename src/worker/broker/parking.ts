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
/** A declaration that has no answer keeps its channel, so the next one waits this long. */
const REDECLARE_AFTER = 60_000;
/** The requests that fail within this many milliseconds share one declaration. */
const DECLARATION_LASTS = 1000;

/** What is settled at the first try to park a request, and whether a copy of it is in the parked queue by now. */
interface Entry {
  readonly id: string;
  readonly reason: string;
  kept: boolean;
}

/** Keeps requests that must not run again in a queue beside their own, for an operator to look at. */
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
   * Resolves to why the request is not parked, if it is not, and never rejects. The caller still has to answer and ack
   * it. Every try has the id and the reason of the first.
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
    // The request has gone back to its queue, and whoever gets it next parks it.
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
