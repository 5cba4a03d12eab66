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

  /** Records the stop as soon as the worker begins to close, because its process may be killed in the grace period. */
  stop(): void {
    for (const { runs } of this.#queues.values()) runs.stop();
  }

  /** Called after the grace period, just before running handlers are aborted, so that no abort counts as a death. */
  handBack(): Promise<unknown> {
    for (const { redeliveries } of this.#queues.values()) redeliveries.close();
    for (const { runs } of this.#queues.values()) runs.handBack();
    // A request whose copy has been published has to be acked, or the queue would keep both the request and the copy.
    return Promise.all([...this.#queues.values()].map(({ redeliveries }) => redeliveries.headers.confirmed));
  }

  /** Resolves when the broker has the replies that an event-loop stall or a lost channel has delayed. */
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
