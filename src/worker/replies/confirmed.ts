import { MAX_DELAY } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import { BrokerError, type Channel } from '../../transport/transport.js';
import type { Message } from '../../wire/message.js';
import { type OutgoingReply, publishReply } from '../broker/publish-reply.js';
import type { Job } from '../job.js';

/** How long after the deadline a reply is still tried. */
const RETRY_PAST_DEADLINE = 60_000;

interface Unconfirmed extends OutgoingReply {
  end(confirmed: boolean): void;
}

/**
 * Sends a reply again on each new channel, until the broker confirms it. This is for the replies of long calls, and for
 * those whose request's channel has been lost.
 */
export class ConfirmedReplies {
  readonly #unconfirmed = new Set<Unconfirmed>();
  #recovering: RecoveringChannel | undefined;
  #closed = false;

  constructor(private readonly link: Link) {}

  /** Resolves to true on the confirm. It gives up once the caller has long stopped waiting, so as not to stop the worker. */
  send(job: Job, replyTo: string, reply: Message): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (confirmed: boolean): void => {
        clearTimeout(timer);
        this.#unconfirmed.delete(entry);
        resolve(confirmed);
      };
      const entry = { job, replyTo, reply, end };
      const timer = setTimeout(end, Math.min(job.remaining() + RETRY_PAST_DEADLINE, MAX_DELAY), false).unref();
      if (this.#closed) return;
      this.#unconfirmed.add(entry);
      this.#recovering ??= new RecoveringChannel(this.link, {
        confirms: true,
        setup: async () => {},
        onDown: (error) => this.#warn(error),
        onUp: (channel) => {
          for (const each of this.#unconfirmed) this.#publish(channel, each);
        },
      });
      if (this.#recovering.channel) this.#publish(this.#recovering.channel, entry);
    });
  }

  close(): void {
    this.#closed = true;
    this.#recovering?.release();
  }

  #warn(error: Error | undefined): void {
    if (error instanceof BrokerError)
      this.link.warnOnce({}, `Cannot send the replies that need a confirm: ${error.message}`);
  }

  #publish(channel: Channel, entry: Unconfirmed): void {
    // The reply is over the broker's `max_message_size` and would close the channel again. It is dropped, so its caller
    // times out.
    if (entry.reply.body.length > this.link.maxMessageBytes) return void entry.end(false);
    // A channel can go on nacking for ever (see `ExchangePublisher`), so after a nack the reply is sent again on a new
    // one.
    const sent = publishReply(channel, entry, this.link.logger, (result) =>
      result === 'rejected' ? void channel.close() : entry.end(true),
    );
    if (!sent) entry.end(false);
  }
}
