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
  /** How many messages for this queue may share a pack now. Below 2, the message goes by itself. */
  limitFor(queue: string): number;
  toPack(items: Message[], queue: string): Message;
}

/**
 * Publishes on a channel, and puts the messages of one event-loop turn for one queue into packs. Nothing waits for a
 * later turn, a message that is alone goes as it is, and the messages for a queue stay in order.
 */
export class Packer {
  /** There is rarely more than one, so a list is faster than a map. */
  #batches: Batch[] = [];
  #scheduled = false;

  constructor(
    readonly channel: Channel,
    private readonly rules: PackRules,
  ) {}

  /** As `Channel.publish`. Each message of a pack gets the pack's confirmation. */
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
    // The sender may change the message, or its bytes, as soon as this returns.
    const { contentType, correlationId, replyTo, expiration, headers } = message;
    batch.items.push({ body: Buffer.from(message.body), contentType, correlationId, replyTo, expiration, headers });
    if (confirm) batch.confirms.push(confirm);
    batch.bytes += size;
    if (batch.items.length >= limit || batch.bytes >= MAX_PACK_BYTES) {
      this.#batches.splice(this.#batches.indexOf(batch), 1);
      const writable = this.#send(batch);
      // The broker can work on this pack while the next one is being filled.
      this.channel.writeNow?.();
      return writable;
    }
    if (!this.#scheduled) inNextTurn(this.#endTurn);
    this.#scheduled = true;
    return true;
  }

  /** Hands the waiting messages to the channel, so that whatever is sent on it next comes after them. */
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
