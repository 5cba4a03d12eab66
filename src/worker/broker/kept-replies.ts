import type { Logger } from '../../base/log.js';
import { ignore } from '../../base/time.js';
import type { Channel } from '../../transport/transport.js';
import { type OutgoingReply, publishReply } from './publish-reply.js';

/** A reply can itself be what closes the channel, as one over the broker's `max_message_size` does. */
const MAX_TRIES = 3;

interface Kept extends OutgoingReply {
  tries: number;
  resolve(arrived: boolean): void;
}

/** Sends replies again on each new channel, until a round trip shows that the broker has them. */
export class KeptReplies {
  readonly #kept = new Set<Kept>();

  constructor(private readonly logger: Logger) {}

  get size(): number {
    return this.#kept.size;
  }

  /** Publishes the reply now if there is a channel. Resolves to whether it reached the broker in the end. */
  send(reply: OutgoingReply, channel: Channel | undefined): Promise<boolean> {
    return new Promise((resolve) => {
      const kept = { ...reply, tries: 0, resolve };
      this.#kept.add(kept);
      if (channel) this.#publish(channel, [kept]);
    });
  }

  sendAgain(channel: Channel): void {
    for (const kept of this.#kept) if (kept.tries === MAX_TRIES) this.#release(kept, false);
    if (this.#kept.size > 0) this.#publish(channel, [...this.#kept]);
  }

  #publish(channel: Channel, replies: Kept[]): void {
    for (const kept of replies) {
      kept.tries++;
      publishReply(channel, kept, this.logger);
    }
    channel.sync().then(() => {
      for (const kept of replies) this.#release(kept, true);
    }, ignore);
  }

  #release(kept: Kept, arrived: boolean): void {
    this.#kept.delete(kept);
    kept.resolve(arrived);
  }
}
