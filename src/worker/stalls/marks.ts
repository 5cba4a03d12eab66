import { ignore, within } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import { ACCESS_REFUSED, type Channel, type Connection, isBrokerError } from '../../transport/transport.js';
import { EMPTY } from '../../wire/body.js';

/** The marks' connection has a heartbeat this many times as long as the worker's. */
const HEARTBEAT_FACTOR = 12;
/** RabbitMQ allows no longer one by default. */
const MAX_HEARTBEAT = 60;
/** Each mark is a queue, which costs the broker about a millisecond to declare. */
const MAX_MARKS = 500;
const IDLE_TIMEOUT = 5000;
const CLOSE_TIMEOUT = 250;
/** Each refusal is a line in the broker's log. */
const PAUSE_AFTER_REFUSAL = 60_000;

interface Session {
  abort: AbortController;
  connection: Promise<Connection>;
  channel?: Promise<Channel> | undefined;
}

/**
 * Names that a worker puts on the broker for all workers to see. A mark is an exclusive queue on a second connection
 * with a long heartbeat, so it outlasts a blocked event loop, and goes at once when the process dies. That connection
 * is open only while marks are in use.
 */
export class Marks {
  readonly #own = new Set<string>();
  #session: Session | undefined;
  #idleTimer: NodeJS.Timeout | undefined;
  #refusedAt = -Infinity;
  #questions = 0;

  constructor(private readonly link: Link) {}

  /** Whether any worker has this mark. Stays pending if the channel is lost before the answer. */
  async exists(name: string): Promise<boolean> {
    const channel = await this.#channel();
    // A passive declare of a missing queue would close the channel, whereas a publish to one is only returned.
    const question = { body: EMPTY, correlationId: String(this.#questions++) };
    return new Promise((resolve) => channel.publish('', name, question, (result) => resolve(result !== 'unroutable')));
  }

  /** Never rejects. Without the mark, a request is only run more often than it had to be. */
  async add(name: string): Promise<void> {
    if (this.#own.has(name) || this.#own.size >= MAX_MARKS) return;
    this.#own.add(name);
    try {
      const channel = await this.#channel();
      await channel.declareQueue(name, { exclusive: true, arguments: { 'x-queue-type': 'classic' } });
    } catch (error) {
      this.#own.delete(name);
      this.#noteRefusal(error);
    }
  }

  remove(name: string): void {
    if (!this.#own.delete(name)) return;
    this.#channel()
      .then((channel) => channel.deleteQueue(name))
      // A mark that stayed would hold up its request, and closing the connection is sure to remove it.
      .catch(() => this.clear());
  }

  /** Removes all of this worker's marks, by closing their connection. */
  async clear(): Promise<void> {
    const session = this.#session;
    this.#session = undefined;
    this.#own.clear();
    clearTimeout(this.#idleTimer);
    if (!session) return;
    await within(
      CLOSE_TIMEOUT,
      session.connection.then((connection) => connection.close()),
    );
    session.abort.abort();
  }

  async #channel(): Promise<Channel> {
    if (!this.#session && performance.now() - this.#refusedAt < PAUSE_AFTER_REFUSAL) throw new Error('refused');
    this.#session ??= this.#connect();
    const session = this.#session;
    const onClose = (): void => {
      session.channel = undefined;
    };
    this.#idleTimer?.refresh();
    session.channel ??= session.connection.then((connection) => connection.openChannel({ confirms: true, onClose }));
    return session.channel;
  }

  #connect(): Session {
    const abort = new AbortController();
    const lost = (): void => {
      if (this.#session?.abort === abort) void this.clear();
    };
    const heartbeat = Math.min(this.link.heartbeat * HEARTBEAT_FACTOR, MAX_HEARTBEAT);
    const connection = this.link.connectAgain({ heartbeat, signal: abort.signal, onClose: lost, onBlocked: ignore });
    connection.catch(lost);
    this.#idleTimer = setTimeout(() => this.#own.size === 0 && lost(), IDLE_TIMEOUT).unref();
    return { abort, connection };
  }

  #noteRefusal(error: unknown): void {
    if (!isBrokerError(error, ACCESS_REFUSED)) return;
    this.#refusedAt = performance.now();
    void this.clear();
  }
}
