import { inNextTurn } from '../../base/turns.js';
import type { Message } from '../../wire/message.js';
import type { Channel, Confirmation } from '../transport.js';
import { MAX_PACK_BYTES, packedSize } from './format.js';

type Confirm = (result: Confirmation) => void;

/** The messages for one queue that have not been published yet. */
interface Batch {
  readonly queue: string;
  readonly items: Message[];
  readonly confirms: Confirm[];
  bytes: number;
}

export interface PackRules {
  /** How many messages for this queue may share a pack now. A limit below 2 turns packing off. */
  limitFor(queue: string): number;
  toPack(items: Message[], queue: string): Message;
}

/**
 * Publishes on a channel, and packs the messages that go to the same queue in one event-loop tick. No message waits for
 * a later tick, a single message is sent unpacked, and the messages for each queue stay in order.
 */
export class Packer {
  /** There is rarely more than one batch, so an array is faster than a map. */
  #batches: Batch[] = [];
  #scheduled = false;

  constructor(
    readonly channel: Channel,
    private readonly rules: PackRules,
  ) {}

  /** Works like `Channel.publish`. Every message in a pack gets the pack's publisher confirm. */
  publish(exchange: string, queue: string, message: Message, confirm?: Confirm): boolean {
    const limit = exchange === '' ? this.rules.limitFor(queue) : 0;
    const size = limit > 1 ? packedSize(message) : 0;
    if (size === 0) {
      this.flush();
      return this.channel.publish(exchange, queue, message, confirm);
    }
    let batch = this.#batches.find((each) => each.queue === queue);
    if (!batch) {
      batch = { queue, items: [], confirms: [], bytes: 0 };
      this.#batches.push(batch);
    }
    // Copy the message and its body, because the caller may change either as soon as `publish` returns.
    const { contentType, correlationId, replyTo, expiration, headers } = message;
    batch.items.push({ body: Buffer.from(message.body), contentType, correlationId, replyTo, expiration, headers });
    if (confirm) batch.confirms.push(confirm);
    batch.bytes += size;
    if (batch.items.length >= limit || batch.bytes >= MAX_PACK_BYTES) {
      this.#batches.splice(this.#batches.indexOf(batch), 1);
      const writable = this.#send(batch);
      // Write the full pack now, so that the broker can work on it while the next pack is being filled.
      this.channel.writeNow?.();
      return writable;
    }
    if (!this.#scheduled) inNextTurn(this.#endTurn);
    this.#scheduled = true;
    return true;
  }

  /** Publishes the waiting messages, so that they come before whatever is sent on the channel next. */
  readonly flush = (): void => {
    const batches = this.#batches;
    if (batches.length === 0) return;
    this.#batches = [];
    for (const batch of batches) this.#send(batch);
  };

  readonly #endTurn = (): void => {
    this.#scheduled = false;
    this.flush();
    this.channel.writeNow?.();
  };

  #send({ queue, items, confirms }: Batch): boolean {
    if (items.length === 1) return this.channel.publish('', queue, items[0] as Message, confirms[0]);
    const confirmAll = (result: Confirmation): void => {
      for (const confirm of confirms) confirm(result);
    };
    return this.channel.publish(
      '',
      queue,
      this.rules.toPack(items, queue),
      confirms.length > 0 ? confirmAll : undefined,
    );
  }
}
