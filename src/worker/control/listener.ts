import { v4 as uuid } from 'uuid';
import { ignore } from '../../base/time.js';
import { ControlChannel } from '../../transport/control-channel.js';
import type { Link } from '../../transport/link.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { CONTROL_EXCHANGE, type Control, decodeControl, EVERY_WORKER } from '../../wire/control.js';
import { OWN_QUEUE_ARGUMENTS } from '../../wire/parking.js';

/** Consumes the worker's control queue: cancellations, stream credit, clock answers, discovery and ledger changes. */
export class ControlListener {
  /** The routing key that reaches this worker alone. */
  readonly key = `stashbridge.control.${uuid()}`;
  readonly #keys = new Set([this.key, EVERY_WORKER]);
  readonly #control: ControlChannel;
  #bound: { channel: Channel; queue: string } | undefined;
  #pendingBinds = 0;

  constructor(
    private readonly link: Link,
    private readonly receive: (control: Control, message: Delivery) => void,
    private readonly changed: () => void,
  ) {
    this.#control = new ControlChannel(link, (channel) => this.#attach(channel), changed);
  }

  get open(): boolean {
    return this.#control.channel !== undefined;
  }

  /** Whether the control queue is bound and being consumed, or the broker is known to refuse access. */
  get settled(): boolean {
    return (this.open && this.#pendingBinds === 0) || this.#control.allowed === false;
  }

  /** Binds the control queue to receive the control messages about `queue` too. */
  async listenFor(queue: string): Promise<void> {
    this.#keys.add(queue);
    this.#pendingBinds++;
    await this.#bound?.channel.bind(this.#bound.queue, CONTROL_EXCHANGE, queue).catch(ignore);
    this.#pendingBinds--;
    this.changed();
  }

  close(): void {
    this.#control.release();
  }

  async #attach(channel: Channel): Promise<void> {
    // Use a new queue name each time. A dead connection that the broker has not noticed still owns the previous
    // exclusive queue, and a declaration that timed out can leave a queue that never works.
    const queue = `${this.key}.${this.link.reconnects + this.#control.unanswered}`;
    await channel.declareQueue(queue, {
      exclusive: true,
      arguments: { ...OWN_QUEUE_ARGUMENTS, 'x-max-length': 10_000 },
    });
    this.#bound = { channel, queue };
    for (const key of this.#keys) await channel.bind(queue, CONTROL_EXCHANGE, key);
    await channel.consume(queue, { noAck: true }, (message) => this.receive(decodeControl(message), message));
  }
}
