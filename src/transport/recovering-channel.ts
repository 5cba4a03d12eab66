import { backoff } from '../base/time.js';
import { inMicrotask } from '../base/turns.js';
import { inTime, SETUP_TIMEOUT } from './in-time.js';
import type { Link } from './link.js';
import type { Channel } from './transport.js';

export interface RecoveringChannelOptions {
  confirms?: boolean;
  /** Declares queues and starts consumers. It runs again for every new channel. */
  setup(channel: Channel): Promise<void>;
  onUp?(channel: Channel): void;
  /** Called when the channel closes or its setup fails. `error` is `undefined` if the whole connection was lost. */
  onDown?(error: Error | undefined): void;
  /** Replaces the usual backoff. */
  retryDelay?(error: unknown): number;
}

const STABLE_AFTER = 1000;

/** A channel that is opened and set up again whenever it, its consumer or its connection is lost. */
export class RecoveringChannel {
  /** The current channel, or `undefined` until its setup has finished. */
  channel: Channel | undefined;
  #failures = 0;
  #released = false;
  #timer: NodeJS.Timeout | undefined;
  /** Identifies the current attempt to open the channel, so that results from earlier attempts are ignored. */
  #attempt: { fail(error: Error): void } | undefined;

  constructor(
    private readonly link: Link,
    private readonly options: RecoveringChannelOptions,
  ) {
    link.on('connect', this.#restart).on('disconnect', this.#disconnected);
    if (link.connection) inMicrotask(this.#restart);
  }

  /** Stops recovering, and returns the current channel, if there is one. */
  release(): Channel | undefined {
    const { channel } = this;
    this.link.off('connect', this.#restart).off('disconnect', this.#disconnected);
    this.#released = true;
    this.#forget();
    return channel;
  }

  /** Abandons the channel without waiting for the broker to close it, and opens a new channel after the retry delay. */
  replace(reason: Error): void {
    this.#attempt?.fail(reason);
  }

  #forget(): void {
    clearTimeout(this.#timer);
    this.channel = this.#attempt = undefined;
  }

  readonly #restart = (): void => {
    this.#failures = 0;
    if (!this.#attempt && !this.#released) void this.#open();
  };

  readonly #disconnected = (): void => {
    this.#forget();
    this.options.onDown?.(undefined);
  };

  async #open(): Promise<void> {
    const { connection } = this.link;
    if (!connection) return;
    let channel: Channel | undefined;
    let upSince = Infinity;
    const fail = (error: unknown): void => {
      void channel?.close();
      if (current !== this.#attempt) return;
      this.link.learnFrom(error);
      this.#forget();
      if (performance.now() - upSince > STABLE_AFTER) this.#failures = 0;
      this.#timer = setTimeout(() => void this.#open(), this.options.retryDelay?.(error) ?? backoff(this.#failures++));
      this.options.onDown?.(error instanceof Error ? error : new Error('the channel was closed'));
    };
    const current = { fail };
    this.#forget();
    this.#attempt = current;
    const setUp = async (): Promise<Channel> => {
      channel = await connection.openChannel({ confirms: this.options.confirms, onClose: fail });
      await (current === this.#attempt ? this.options.setup(channel) : channel.close());
      return channel;
    };
    try {
      channel = await inTime(this.link, setUp(), SETUP_TIMEOUT);
    } catch (error) {
      return fail(error);
    }
    if (current !== this.#attempt) return void channel.close();
    upSince = performance.now();
    this.channel = channel;
    this.options.onUp?.(channel);
  }
}
