import { setTimeout as sleep } from 'node:timers/promises';
import { type Redis, ReplyError } from 'ioredis';
import type { Logger } from '../../base/log.js';
import { ignore } from '../../base/time.js';

const POLL_INTERVAL = 100;

/** Tells listeners which records have changed: from Redis's channel, or by polling while that cannot be used. */
export class RedisChanges {
  readonly #subscriber: Redis;
  readonly #listeners = new Set<(id?: string) => void>();
  #subscribed = false;
  #mayPublish = true;
  #polling = false;
  #warned = false;
  #closed = false;

  constructor(
    private readonly client: Redis,
    private readonly prefix: string,
    private readonly logger: Logger,
  ) {
    this.#subscriber = client
      .duplicate()
      // The main connection logs the errors that affect both connections. After any other error, polling takes over.
      .on('error', ignore)
      // An empty message is a probe.
      .on('message', (_channel, id) => id && this.announce(id))
      .on('ready', () => this.#subscribe())
      .on('close', () => {
        this.#subscribed = false;
        void this.#poll();
      });
  }

  /** Whether changes arrive on the channel, our own included. */
  get live(): boolean {
    return this.#subscribed && this.#mayPublish;
  }

  listen(listener: (id?: string) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Without an id, any record may have changed. */
  announce(id?: string): void {
    for (const listener of this.#listeners) listener(id);
  }

  /** Called every few seconds by the connection's probe, which finds out whether the user may publish. */
  check(mayPublish: boolean): void {
    this.#mayPublish = mayPublish;
    if (!mayPublish) this.#denied();
    if (this.#subscriber.status !== 'ready') return;
    // A subscriber sends nothing by itself, so without a ping it would not notice a dead connection.
    if (this.#subscribed) this.#subscriber.ping().catch(ignore);
    else void this.#subscribe();
  }

  reconnect(): void {
    if (this.#subscriber.status === 'ready' && !this.#closed) this.#subscriber.disconnect(true);
  }

  close(): void {
    this.#closed = true;
    this.#subscriber.disconnect();
  }

  async #subscribe(): Promise<void> {
    try {
      await this.#subscriber.subscribe(`${this.prefix}changes`);
      this.#subscribed = true;
      this.announce();
    } catch (error) {
      if (error instanceof ReplyError) this.#denied();
    }
  }

  #denied(): void {
    if (!this.#warned) {
      this.logger.warn(
        {},
        `The Redis user may not use the channel ${this.prefix}changes, so results are polled for, which is slower. ` +
          `Grant it &${this.prefix}changes +publish +subscribe.`,
      );
    }
    this.#warned = true;
    void this.#poll();
  }

  async #poll(): Promise<void> {
    if (this.#polling) return;
    this.#polling = true;
    for (let took = 0; !this.live && !this.#closed; ) {
      // Each round reads every record that is waited for, so the pause is longer after a slow round.
      await sleep(Math.max(POLL_INTERVAL, 4 * took), undefined, { ref: false });
      if (this.client.status !== 'ready') continue;
      const start = performance.now();
      this.announce();
      // Redis answers in order, so this returns after the listeners' reads.
      await this.client.get(`${this.prefix}identity`).catch(ignore);
      took = performance.now() - start;
    }
    this.#polling = false;
  }
}
