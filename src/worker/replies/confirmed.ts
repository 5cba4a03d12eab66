import { toDelay } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import { BrokerError, type Channel } from '../../transport/transport.js';
import type { Message } from '../../wire/message.js';
import { type OutgoingReply, publishReply } from '../broker/publish-reply.js';
import type { Job } from '../job.js';

/** For how many milliseconds after the deadline a reply is still retried. */
const RETRY_PAST_DEADLINE = 60_000;

interface Unconfirmed extends OutgoingReply {
  end(confirmed: boolean): void;
}

/**
 * Republishes a reply on each new channel until it gets a publisher confirm. This is used for the replies of long
 * calls, and for replies whose request's channel has been lost.
 */
export class ConfirmedReplies {
  readonly #unconfirmed = new Set<Unconfirmed>();
  #recovering: RecoveringChannel | undefined;
  #closed = false;

  constructor(private readonly link: Link) {}

  /** Resolves to true on the publisher confirm. Gives up long after the deadline, so as not to block the worker. */
  send(job: Job, replyTo: string, reply: Message): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (confirmed: boolean): void => {
        clearTimeout(timer);
        this.#unconfirmed.delete(entry);
        resolve(confirmed);
      };
      const entry = { job, replyTo, reply, end };
      const timer = setTimeout(end, toDelay(job.remaining() + RETRY_PAST_DEADLINE), false).unref();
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
    // A reply over the broker's `max_message_size` would close the channel again. Drop it; its caller times out.
    if (entry.reply.body.length > this.link.maxMessageBytes) return void entry.end(false);
    // A channel can go on nacking for ever (see `ExchangePublisher`), so after a nack, resend on a new channel.
    const sent = publishReply(channel, entry, this.link.logger, (result) =>
      result === 'rejected' ? void channel.close() : entry.end(true),
    );
    if (!sent) entry.end(false);
  }
}
