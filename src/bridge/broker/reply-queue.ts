import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../base/time.js';
import { Acks } from '../../transport/acks.js';
import { ANSWER_TIMEOUT, inTime } from '../../transport/in-time.js';
import type { Link } from '../../transport/link.js';
import { newPackReaderName } from '../../transport/packs/format.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import { ACCESS_REFUSED, type Channel, isBrokerError, NOT_FOUND, UnansweredError } from '../../transport/transport.js';
import type { Call } from '../call.js';
import type { OutboxListener } from './listener.js';
import type { Packing } from './packing.js';

/** The broker deletes the reply queue this many milliseconds after its bridge has disconnected or crashed. */
const EXPIRES = 5 * 60_000;
/** Asks for a classic queue. A vhost can default to quorum queues, which write every reply to disk on several nodes. */
const ARGUMENTS = { 'x-queue-type': 'classic', 'x-expires': EXPIRES };
const ACK_WINDOW = 128;
const ACK_DELAY = 100;
const RETIRED_CHECK_EVERY = 1000;

/** The bridge's named reply queue. It survives a dropped connection. If the queue is lost, a new queue is declared. */
export class ReplyQueue {
  refusal: Error | undefined;
  #name = '';
  #declared = false;
  /** Why the last attempt to consume the queue failed. */
  #error: Error | undefined;
  #nextPriority = 0;
  #isRetired = false;
  readonly #recovering: RecoveringChannel;

  constructor(
    private readonly link: Link,
    private readonly owner: { readonly listener: OutboxListener; readonly packing: Packing; changed(): void },
  ) {
    this.#recovering = new RecoveringChannel(link, {
      // If the last attempt went unanswered, drop the short `ANSWER_TIMEOUT`: the broker may be slow for every queue.
      setup: (channel) =>
        this.#error instanceof UnansweredError
          ? this.#attach(channel)
          : inTime(link, this.#attach(channel), ANSWER_TIMEOUT),
      onUp: () => {
        this.refusal = this.#error = undefined;
        owner.changed();
      },
      onDown: (error) => {
        if (error) this.#lost(error);
        owner.changed();
      },
    });
  }

  /** `undefined` while nothing is consuming the queue. */
  get address(): string | undefined {
    return this.#recovering.channel && this.#name;
  }

  get problem(): string | undefined {
    if (this.address) return undefined;
    return this.refusal?.message ?? `the reply queue is not ready${this.#error ? `: ${this.#error.message}` : ''}`;
  }

  /** Keeps consuming until no pending call has this queue as its `replyTo`, and then deletes the queue. */
  async retire(): Promise<void> {
    this.#isRetired = true;
    const isOwed = (): boolean =>
      [...this.owner.listener.calls()].some(({ request }) => request.replyTo === this.#name);
    do await sleep(RETIRED_CHECK_EVERY, undefined, { ref: false });
    while (this.#declared && (isOwed() || !this.address));
    await this.close().catch(ignore);
  }

  async close(): Promise<void> {
    const channel = this.#recovering.release();
    this.#declared = false;
    await channel?.deleteQueue(this.#name);
    void channel?.close();
  }

  async #attach(channel: Channel): Promise<void> {
    // Declare the queue only once. Redeclaring would hide that the queue had been deleted, along with its replies.
    if (!this.#declared && !this.#isRetired) {
      // Use a new name each time, because a failed declaration can still take effect and leave a broken queue.
      this.#name = newPackReaderName();
      await channel.declareQueue(this.#name, { arguments: ARGUMENTS });
    }
    this.#declared = true;
    const acks = new Acks(channel, ACK_WINDOW, ACK_DELAY);
    // The broker may not know yet that the previous consumer is dead. A higher consumer priority gets the replies here.
    await channel.consume(this.#name, { priority: this.#nextPriority++ }, (reply) => {
      acks.finished(reply.tag);
      this.owner.packing.receive(reply);
    });
  }

  #lost(error: Error): void {
    const kindOf = (each?: Error & { code?: number }): unknown => each?.code ?? each?.name;
    if (isBrokerError(error, ACCESS_REFUSED)) {
      const advice = "allow the user to use queues named stashbridge.*, or set replies: 'direct'";
      const refusal = new Error(`the reply queue was refused; ${advice} (${error.message})`, { cause: error });
      if (!this.refusal) this.link.logger.error({}, refusal.message);
      this.refusal = refusal;
    } else if (kindOf(error) !== kindOf(this.#error)) {
      this.link.logger.warn({ queue: this.#name }, `Cannot consume the reply queue: ${error.message}`);
    }
    this.#error = error;
    // A queue whose node is down can be neither consumed nor redeclared, so the next attempt uses a new name.
    if (this.#declared && (error instanceof UnansweredError || isBrokerError(error, NOT_FOUND))) {
      this.#declared = false;
      if (this.#isRetired) this.#recovering.release();
      const isAffected = ({ request }: Call): boolean => request.replyTo === this.#name;
      this.owner.listener.repliesLost('the reply queue was deleted or went down with its node', isAffected);
    }
  }
}
