import { setTimeout as sleep } from 'node:timers/promises';
import { v4 as uuid } from 'uuid';
import { backoff, ignore, within } from '../base/time.js';
import type { BridgeCore } from '../bridge/core.js';
import { closed, unavailable } from '../bridge/failures.js';
import { Acks } from '../transport/acks.js';
import { RecoveringChannel } from '../transport/recovering-channel.js';
import { type Channel, type Delivery, UnansweredError } from '../transport/transport.js';
import { REPLY } from '../wire/message.js';
import { decodeReply } from '../wire/reply.js';
import type { Records } from './store.js';
import type { Watchers } from './watchers.js';

const PREFETCH = 256;
const MAX_PROGRESS_BYTES = 64 * 1024;
const WEEK = 7 * 86_400_000;
const HOUR = 3_600_000;

/**
 * The queue on which the replies to long calls come. All gateways that share a store consume the same queue, and ack a
 * reply only once it is stored. So any gateway can store an outcome, and it waits in the queue while the store is down.
 */
export class OutcomeQueue {
  /** Why the queue cannot be consumed. */
  #error: Error | undefined;
  #name: string | undefined;
  #wasUp = false;
  readonly #recovering: RecoveringChannel;
  readonly #waiting = new Set<() => void>();

  constructor(
    private readonly core: BridgeCore,
    private readonly store: Records,
    private readonly watchers: Watchers,
    /** Gives the idempotency key of a call that this process has made. */
    private readonly keyOf: (id: string) => string | undefined,
  ) {
    this.#recovering = new RecoveringChannel(core.link, {
      setup: (channel) => this.#attach(channel),
      onUp: () => {
        this.#error = undefined;
        this.#wasUp = true;
        for (const wake of this.#waiting) wake();
      },
      onDown: (error) => {
        // The queue's name comes from the store. If there is no name, the store is down, and logs that itself.
        if (error && this.#name && error.message !== this.#error?.message) {
          core.logger.warn({ queue: this.#name }, `Cannot consume ${JSON.stringify(this.#name)}: ${error.message}`);
        }
        this.#error = error;
        // An unanswered declaration can leave a queue that never works. Use a new name, unless it is shared.
        if (error instanceof UnansweredError && !this.#wasUp && !store.lasting)
          this.#name = `stashbridge.results.${uuid()}`;
      },
    });
  }

  get up(): boolean {
    return this.#recovering.channel !== undefined;
  }

  /** Resolves to the queue's name, for `replyTo`. Throws if the queue is not being consumed within `timeout`. */
  async address(timeout: number): Promise<string> {
    if (!this.up) {
      let wake = ignore;
      const up = new Promise<void>((resolve) => {
        wake = resolve;
      });
      this.#waiting.add(wake);
      await within(timeout, up);
      this.#waiting.delete(wake);
    }
    if (this.core.closing) throw closed();
    if (this.up) return this.#name as string;
    const reason = this.#error?.message ?? 'the broker has not answered';
    throw unavailable(this.core.link.problem ?? `the queue for results is not ready: ${reason}`);
  }

  /** Stops taking outcomes. `deleteQueue` is for a store whose records end with this process. */
  async close(deleteQueue: boolean): Promise<void> {
    const channel = this.#recovering.release();
    for (const wake of this.#waiting) wake();
    if (deleteQueue && this.#name) await channel?.deleteQueue(this.#name);
  }

  async #attach(channel: Channel): Promise<void> {
    this.#name ??= `stashbridge.results.${await this.store.identity()}`;
    // These arguments are part of the wire format: every release must declare the shared queue alike.
    const args = {
      'x-queue-type': 'quorum',
      'x-expires': this.store.lasting ? WEEK : HOUR,
      'x-delivery-limit': 1_000_000,
    };
    await channel.declareQueue(this.#name, { arguments: args });
    const acks = new Acks(channel, PREFETCH, 10);
    await channel.consume(this.#name, { prefetch: PREFETCH }, (delivery) => {
      acks.delivered(delivery.tag);
      void this.#storeReply(delivery, channel).then((stored) => stored && acks.finished(delivery.tag));
    });
  }

  async #storeReply(delivery: Delivery, channel: Channel): Promise<boolean> {
    const { correlationId: id, body, contentType, contentEncoding, headers } = delivery;
    if (this.core.control.answerClock(delivery) || !id) return true;
    if (headers?.[REPLY.kind] === 'progress') {
      await this.#storeProgress(id, delivery).catch(ignore);
      return true;
    }
    const reply = { body, contentType, contentEncoding, headers };
    for (let attempt = 0; channel.open; attempt++) {
      try {
        if (await this.watchers.complete(id, { kind: 'reply', reply }, this.keyOf(id))) return true;
        const late = !delivery.redelivered && !this.watchers.has(id);
        await this.store.keepOrphan(id, reply);
        if (late) this.core.emit('lateReply', { correlationId: id });
        return true;
      } catch {
        await sleep(backoff(attempt), undefined, { ref: false });
      }
    }
    return false;
  }

  /** Rejects if the report is too large. */
  async #storeProgress(id: string, frame: Delivery): Promise<void> {
    const maxReplyBytes = Math.min(MAX_PROGRESS_BYTES, this.core.settings.maxReplyBytes);
    const value = decodeReply(frame, { maxReplyBytes, maxBodyBytes: MAX_PROGRESS_BYTES });
    await this.store.report(id, JSON.stringify(value ?? null));
  }
}
