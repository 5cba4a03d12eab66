import type { Link } from '../../transport/link.js';
import { isQuorum } from '../../transport/memory/arguments.js';
import { RecoveringChannel } from '../../transport/recovering-channel.js';
import type { Channel } from '../../transport/transport.js';
import { CHECK_EVERY, Watchdog } from '../../transport/watchdog.js';
import { EMPTY } from '../../wire/body.js';
import { OWN_QUEUE_ARGUMENTS } from '../../wire/parking.js';
import type { JobSource } from '../job.js';

/** All workers share this queue, which stores no messages. Every release must declare it with the same arguments. */
const QUEUE = 'stashbridge.majority-check';
const ARGUMENTS = {
  ...OWN_QUEUE_ARGUMENTS,
  'x-queue-type': 'quorum',
  // With a replica on every node, this queue has a majority exactly when the cluster has a majority.
  'x-quorum-initial-group-size': 9,
  'x-max-length': 0,
  'x-overflow': 'drop-head',
};
/** A refused declaration is retried rarely, because the broker logs each refusal. */
const RETRY_AFTER = 60_000;

/**
 * A quorum queue that has lost its majority delivers nothing, and to its consumers it looks like an empty queue. Only a
 * write shows the difference. So while a worker of quorum queues gets no requests, it publishes an empty message to a
 * quorum queue now and then, and waits for the publisher confirm.
 */
export class MajorityCheck {
  readonly watchdog: Watchdog;
  #recovering: RecoveringChannel | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isIdle = true;
  /**
   * Set by the first publisher confirm. A declaration that timed out can leave a queue that never confirms, and its
   * silence would say nothing about other quorum queues.
   */
  #hasWorked = false;

  constructor(private readonly link: Link) {
    this.watchdog = new Watchdog(link, { subject: 'for quorum queues', probe: () => this.#probe() });
  }

  /** Starts the check if this queue, which the worker is consuming, is a quorum queue. */
  async add(source: JobSource): Promise<void> {
    const { link } = this;
    if (this.#recovering || link.dialer.url.protocol === 'memory:') return;
    if (!isQuorum(await source.queueArguments()) || this.#recovering || !link.connection) return;
    this.#timer = setInterval(this.#tick, CHECK_EVERY / 2).unref();
    this.#recovering = new RecoveringChannel(link, {
      confirms: true,
      setup: (channel) => channel.declareQueue(QUEUE, { arguments: ARGUMENTS }),
      onUp: (channel) => void this.#write(channel),
      onDown: () => this.watchdog.answered(),
      retryDelay: () => RETRY_AFTER,
    });
  }

  /** Called on each delivery, which shows that the request's queue is working. */
  delivered(): void {
    this.#isIdle = false;
    this.watchdog.answered();
  }

  close(): void {
    clearInterval(this.#timer);
    this.#recovering?.release();
    this.watchdog.answered();
  }

  readonly #tick = (): void => {
    this.watchdog.expect();
    // The publisher confirm that the watchdog awaits may never come, so probe again: any confirm shows a recovery.
    if (this.watchdog.problem) void this.#probe()?.then(() => this.watchdog.answered());
  };

  #probe(): Promise<unknown> | undefined {
    const channel = this.#recovering?.channel;
    const wasIdle = this.#isIdle;
    this.#isIdle = true;
    return channel && wasIdle && this.#hasWorked ? this.#write(channel) : undefined;
  }

  #write(channel: Channel): Promise<void> {
    return new Promise((resolve) => {
      channel.publish('', QUEUE, { body: EMPTY }, (result) => {
        this.#hasWorked = true;
        // The queue has been deleted. Close the channel, so that the next channel declares the queue again.
        if (result === 'unroutable') void channel.close();
        resolve();
      });
    });
  }
}
