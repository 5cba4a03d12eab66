import { messageOf } from '../../base/log.js';
import type { Link } from '../../transport/link.js';
import type { Delivery } from '../../transport/transport.js';
import { encodeDescription, MAX_DESCRIPTION_BYTES } from '../../wire/discovery.js';
import { isName } from '../../wire/target.js';
import type { QueueConsumer } from '../consumer.js';
import { describeWorker } from './description.js';

/** Further discovery requests are dropped while this many are waiting for an answer. */
const MAX_WAITING = 256;

/** Answers bridges that ask which workers are live. */
export class DiscoveryAnswers {
  readonly #waiting = new Set<string>();
  #answering = false;

  constructor(
    private readonly link: Link,
    private readonly name: string,
    private readonly consumers: QueueConsumer[],
  ) {}

  receive({ replyTo, replyToProblem }: Delivery): void {
    if (!isName(replyTo) || replyToProblem || this.link.blocked || this.#waiting.size >= MAX_WAITING) return;
    this.#waiting.add(replyTo);
    if (!this.#answering) void this.#answerAll();
  }

  async #answerAll(): Promise<void> {
    const { link } = this;
    this.#answering = true;
    while (this.#waiting.size > 0) {
      const addresses = [...this.#waiting];
      this.#waiting.clear();
      try {
        // The broker closes a channel on which it refuses a publish, so these answers get a channel of their own.
        await link.withChannel((channel) => {
          const maxBytes = Math.min(MAX_DESCRIPTION_BYTES, link.maxMessageBytes);
          const answer = encodeDescription(describeWorker(this.name, this.consumers, maxBytes));
          for (const address of addresses) channel.publish('', address, answer);
          return channel.sync();
        });
      } catch (error) {
        link.learnFrom(error);
        if (link.connection) link.logger.warn({}, `The worker could not describe itself: ${messageOf(error)}`);
      }
    }
    this.#answering = false;
  }
}
