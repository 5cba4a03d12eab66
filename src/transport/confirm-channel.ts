import { messageOf } from '../base/log.js';
import { ignore } from '../base/time.js';
import type { Link } from './link.js';
import type { Channel, Outgoing } from './transport.js';

const CONFIRM_TIMEOUT = 5000;

export const noSuchQueue = (queue: string): string => `there is no queue ${JSON.stringify(queue)}`;

/** Publishes to queues with publisher confirms. The channel opens on first use, and no message is ever resent. */
export class ConfirmChannel {
  #session: { channel: Promise<Channel>; pending: Set<(problem: string) => void> } | undefined;

  /** @param temporary the channel will be closed after one message */
  constructor(
    private readonly link: Link,
    private readonly temporary = false,
  ) {}

  /** Resolves to `undefined` once the queue has the message, or else to the reason why the publish may have failed. */
  publish(queue: string, message: Outgoing): Promise<string | undefined> {
    const { channel, pending } = this.#session ?? this.#open();
    const name = JSON.stringify(queue);
    const problems = {
      routed: undefined,
      unroutable: noSuchQueue(queue),
      rejected: `queue ${name} refused it`,
    };
    return new Promise((resolve) => {
      const end = (problem: string | undefined): void => {
        clearTimeout(timer);
        pending.delete(end);
        resolve(problem);
      };
      const timer = setTimeout(end, CONFIRM_TIMEOUT, `the broker did not confirm it within ${CONFIRM_TIMEOUT} ms`);
      pending.add(end);
      channel
        .then((opened) => pending.has(end) && opened.publish('', queue, message, (result) => end(problems[result])))
        .catch((error) => end(messageOf(error)));
    });
  }

  close(): void {
    this.#session?.channel.then((channel) => channel.close(), ignore);
    this.#session = undefined;
  }

  #open(): { channel: Promise<Channel>; pending: Set<(problem: string) => void> } {
    const { connection, problem } = this.link;
    const pending = new Set<(problem: string) => void>();
    const onClose = (error?: Error): void => {
      if (this.#session?.pending === pending) this.#session = undefined;
      for (const end of pending) end(error?.message ?? 'the connection was lost');
    };
    const channel =
      connection?.openChannel({ confirms: true, temporary: this.temporary, onClose }) ??
      Promise.reject(new Error(problem));
    channel.catch(onClose);
    this.#session = { channel, pending };
    return this.#session;
  }
}
