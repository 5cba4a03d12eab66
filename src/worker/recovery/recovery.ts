import { ConfirmChannel } from '../../transport/confirm-channel.js';
import type { Link } from '../../transport/link.js';
import type { Parking } from '../broker/parking.js';
import type { Admission, QueueConsumer } from '../consumer.js';
import type { ControlListener } from '../control/listener.js';
import type { Job } from '../job.js';
import { ConfirmedReplies } from '../replies/confirmed.js';
import { Ledger } from './ledger.js';
import { Liveness } from './liveness.js';
import { Redeliveries } from './redeliveries.js';
import { Runs } from './runs.js';

/**
 * Decides whether a worker's redelivered requests run. For each queue, `examine` gathers a request's history, `decide`
 * judges it, `Redeliveries` acts on the decision, and `Runs` records how this worker's own runs end.
 */
export class Recovery {
  readonly replies: ConfirmedReplies;
  readonly #liveness: Liveness;
  readonly #confirms: ConfirmChannel;
  readonly #queues = new Map<unknown, { ledger: Ledger; runs: Runs; redeliveries: Redeliveries }>();

  constructor(
    private readonly link: Link,
    private readonly control: ControlListener,
    private readonly parking: Parking,
  ) {
    this.replies = new ConfirmedReplies(link);
    this.#confirms = new ConfirmChannel(link);
    this.#liveness = new Liveness(link, this.#confirms);
  }

  add(consumer: QueueConsumer): void {
    const { link, parking, replies } = this;
    const ledger = new Ledger(link, this.control, this.#liveness, consumer.subscription, consumer.queue);
    const parts = { link, parking, replies, consumer, ledger, liveness: this.#liveness, confirms: this.#confirms };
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
    return Promise.all([...this.#queues.values()].map(({ redeliveries }) => redeliveries.headers.confirmed));
  }

  /** Resolves when the replies that a stall or a lost channel has held up are with the broker. */
  drain(): Promise<unknown> {
    return Promise.all([...this.#queues.values()].map(({ runs }) => runs.drain()));
  }

  close(): Promise<void> {
    const closing = this.#liveness.close();
    for (const { runs } of this.#queues.values()) runs.close();
    this.replies.close();
    return closing;
  }
}
