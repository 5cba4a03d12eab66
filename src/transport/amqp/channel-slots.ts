import { BrokerError, type ChannelOptions, NOT_ALLOWED } from '../transport.js';

export type Slot = Pick<ChannelOptions, 'closeIfIdle'>;

/** Keeps a connection within `channel_max`. At the limit, `take` throws unless another channel is sure to close. */
export class ChannelSlots {
  readonly #taken = new Set<Slot>();
  /** The slots of temporary channels, and of channels that are closing. */
  readonly #freeSoon = new Set<Slot>();
  readonly #waiting: (() => void)[] = [];

  constructor(private readonly limit: number) {}

  async take({ temporary, closeIfIdle }: ChannelOptions): Promise<Slot> {
    while (this.#taken.size >= this.limit) {
      for (const slot of this.#taken) {
        if (this.#freeSoon.size > 0) break;
        slot.closeIfIdle?.();
      }
      if (this.#freeSoon.size === 0) {
        const advice = 'raise it, or spread the queues and exchanges over more connections';
        throw new BrokerError(NOT_ALLOWED, `the connection has reached its channel_max (${this.limit}); ${advice}`);
      }
      await new Promise<void>((resolve) => this.#waiting.push(resolve));
    }
    const slot = { closeIfIdle };
    this.#taken.add(slot);
    if (temporary) this.#freeSoon.add(slot);
    return slot;
  }

  closing(slot: Slot): void {
    if (this.#taken.has(slot)) this.#freeSoon.add(slot);
  }

  free(slot: Slot): void {
    this.#taken.delete(slot);
    this.#freeSoon.delete(slot);
    for (const wake of this.#waiting.splice(0)) wake();
  }
}
