import { ConfirmChannel } from '../../transport/confirm-channel.js';
import type { Link } from '../../transport/link.js';
import type { Parking } from '../broker/parking.js';
import type { Admission, QueueConsumer } from '../consumer.js';
import type { ControlListener } from '../control/listener.js';
import type { Job } from '../job.js';
import { ConfirmedReplies } from '../replies/confirmed.js';
import { Copies } from './copies.js';
import { Ledger } from './ledger.js';
import { Liveness } from './liveness.js';
import { Redeliveries } from './redeliveries.js';
import { Runs } from './runs.js';

/**
 * Decides whether a worker's redelivered requests run. For each queue, `Runs` records in a ledger how this worker's runs
 * begin and end, and `Redeliveries` reads a request's history from it and acts on the result of `decide`.
 */
export class Recovery {
  readonly replies: ConfirmedReplies;
  readonly #liveness: Liveness;
  readonly #copies: Copies;
  readonly #queues = new Map<unknown, { ledger: Ledger; runs: Runs; redeliveries: Redeliveries }>();

  constructor(
    private readonly link: Link,
    private readonly control: ControlListener,
    private readonly parking: Parking,
  ) {
    this.replies = new ConfirmedReplies(link);
    const confirms = new ConfirmChannel(link);
    this.#liveness = new Liveness(link, confirms);
    this.#copies = new Copies(link, confirms);
  }

  add(consumer: QueueConsumer): void {
    const { link, parking, replies } = this;
    const ledger = new Ledger(link, this.control, this.#liveness, consumer.subscription, consumer.queue);
    const parts = { link, parking, replies, consumer, ledger, liveness: this.#liveness, copies: this.#copies };
    const runs = new Runs(parts);
    this.#queues.set(consumer.queue, { ledger, runs, redeliveries: new Redeliveries(parts, runs) });
  }

  admit(job: Job): Promise<Admission> | undefined {
    return this.#queues.get(job.queue)?.redeliveries.admit(job);
  }

  ended(job: Job): void {
    this.#queues.get(job.queue)?.runs.ended(job);
  }

  receive(record: Record<string, unknown>): void {
    this.#queues.get(record.queue)?.ledger.receive(record);
  }

  /** The worker has begun to close. Its process may be killed before the grace is over. */
  stop(): void {
    for (const { runs } of this.#queues.values()) runs.stop();
  }

  /** The grace is over, and what is still running is about to be aborted. */
  handBack(): Promise<unknown> {
    for (const { redeliveries } of this.#queues.values()) redeliveries.close();
    for (const { runs } of this.#queues.values()) runs.handBack();
    // A request whose copy is on its way has to be acked, or the queue would have both.
    return this.#copies.confirmed();
  }

  /** Resolves when the replies that a stall or a lost channel has held up are with the broker. */
  drain(): Promise<unknown> {
    return Promise.all([...this.#queues.values()].map(({ runs }) => runs.drain()));
  }

  close(): Promise<void> {
    const hidden = this.#liveness.close();
    for (const { runs } of this.#queues.values()) runs.close();
    this.replies.close();
    return hidden;
  }
}
