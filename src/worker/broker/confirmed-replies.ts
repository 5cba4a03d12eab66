import { ignore, MAX_DELAY } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import { BrokerError, type Channel } from '../../transport/transport.js';
import type { Message } from '../../wire/message.js';
import type { Job } from '../job.js';
import { type OutgoingReply, publishReply } from './publish-reply.js';

/** How long after the deadline a reply is still tried. */
const RETRY_PAST_DEADLINE = 60_000;

interface Unconfirmed extends OutgoingReply {
  resolve(): void;
}

/** Sends replies as persistent messages, and again on each new channel until the broker confirms them. */
export class ConfirmedReplies {
  readonly #unconfirmed = new Set<Unconfirmed>();
  #recovering: RecoveringChannel | undefined;
  #closed = false;
  #lastProblem: string | undefined;

  constructor(private readonly link: Link) {}

  /** Resolves on the confirm, or when the caller has long stopped waiting: a broken queue must not stop the worker. */
  async send(job: Job, replyTo: string, reply: Message): Promise<void> {
    const entry: Unconfirmed = { job, replyTo, reply: { ...reply, persistent: true }, resolve: ignore };
    const confirmed = new Promise<void>((resolve) => {
      entry.resolve = resolve;
    });
    this.#unconfirmed.add(entry);
    if (!this.#closed) {
      this.#recovering ??= new RecoveringChannel(this.link, {
        confirms: true,
        setup: async () => {},
        onDown: (error) => this.#warn(error),
        onUp: (channel) => {
          for (const each of this.#unconfirmed) this.#publish(channel, each);
        },
      });
      if (this.#recovering.channel) this.#publish(this.#recovering.channel, entry);
    }
    const timer = setTimeout(entry.resolve, Math.min(job.remaining() + RETRY_PAST_DEADLINE, MAX_DELAY)).unref();
    await confirmed;
    clearTimeout(timer);
    this.#unconfirmed.delete(entry);
  }

  close(): void {
    this.#closed = true;
    this.#recovering?.release();
  }

  #warn(error: Error | undefined): void {
    if (!(error instanceof BrokerError) || error.message === this.#lastProblem) return;
    this.#lastProblem = error.message;
    this.link.logger.warn({}, `Cannot send the replies to long calls: ${error.message}`);
  }

  #publish(channel: Channel, entry: Unconfirmed): void {
    // The reply is over the broker's `max_message_size` and would close the channel again. It is dropped, so its caller
    // times out.
    if (entry.reply.body.length > this.link.maxMessageBytes) return void entry.resolve();
    // A channel can go on nacking for ever (see `ExchangePublisher`), so after a nack the reply is sent again on a new
    // one.
    const sent = publishReply(channel, entry, this.link.logger, (result) =>
      result === 'rejected' ? void channel.close() : entry.resolve(),
    );
    if (!sent) entry.resolve();
  }
}
