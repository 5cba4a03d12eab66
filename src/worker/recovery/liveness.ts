import { v4 as uuid } from 'uuid';
import { nextId } from '../../base/ids.js';
import { ignore, within } from '../../base/time.js';
import { type ConfirmChannel, noSuchQueue } from '../../transport/confirm-channel.js';
import type { Link } from '../../transport/link.js';
import { type Connection, isBrokerError, PRECONDITION_FAILED } from '../../transport/transport.js';
import { EMPTY } from '../../wire/body.js';
import { OWN_QUEUE_ARGUMENTS } from '../../wire/parking.js';

/** The liveness connection's heartbeat is this many times the worker's, up to RabbitMQ's default of 60 seconds. */
const HEARTBEAT_FACTOR = 12;
const MAX_HEARTBEAT = 60;
const CLOSE_TIMEOUT = 250;

const livenessQueueOf = (id: string): string => `stashbridge.alive.${id}`;

/**
 * Lets other workers tell whether this worker is stalled or dead. The liveness queue is an exclusive queue on a second
 * connection with a long heartbeat, so it survives a blocked event loop but is deleted as soon as the process dies.
 */
export class Liveness {
  readonly #worker = uuid();
  #generation = 0;
  #warned = false;
  #session: { abort: AbortController; connection: Promise<Connection>; declared: Promise<void> } | undefined;
  /** Called when another worker probes this worker with `exists`. The liveness queue is kept while any are left. */
  readonly #probeListeners = new Set<() => void>();

  constructor(
    private readonly link: Link,
    private readonly confirms: ConfirmChannel,
  ) {
    // Unless an event-loop stall caused the disconnect, the liveness connection is probably dead too.
    link.on('disconnect', () => link.lostToStall || this.close());
  }

  /** Names the current or next liveness queue. A name is never used again, since a dead connection may still own it. */
  get id(): string {
    return `${this.#worker}.${this.#generation}`;
  }

  isOwn(id: string): boolean {
    return id.startsWith(this.#worker);
  }

  /** Declares the liveness queue, and never rejects. Without the queue, a stalled worker looks dead to the others. */
  declare(onProbe: () => void): Promise<void> {
    this.#probeListeners.add(onProbe);
    if (this.#session) return this.#session.declared;
    const abort = new AbortController();
    const heartbeat = Math.min(this.link.dialer.heartbeat * HEARTBEAT_FACTOR, MAX_HEARTBEAT);
    const onClose = (): unknown => this.#session?.abort === abort && this.close();
    const connection = this.link.dialer.dialAgain({ heartbeat, signal: abort.signal, onClose, onBlocked: ignore });
    this.#session = { abort, connection, declared: this.#open(connection, livenessQueueOf(this.id)).catch(this.#warn) };
    return this.#session.declared;
  }

  release(onProbe: () => void): void {
    if (this.#probeListeners.delete(onProbe) && this.#probeListeners.size === 0) void this.close();
  }

  /**
   * Probes a worker's liveness queue. Resolves to `undefined` if the broker does not say whether the queue exists. The
   * probe is a publish, which is merely returned if the queue is missing; a passive declare would close the channel.
   */
  async exists(id: string): Promise<boolean | undefined> {
    const problem = await this.confirms.publish(livenessQueueOf(id), { body: EMPTY, correlationId: nextId() });
    return problem === undefined || (problem === noSuchQueue(livenessQueueOf(id)) ? false : undefined);
  }

  async close(): Promise<void> {
    const session = this.#session;
    if (!session) return;
    this.#session = undefined;
    this.#generation++;
    await within(
      CLOSE_TIMEOUT,
      session.connection.then((connection) => connection.close()),
    );
    session.abort.abort();
  }

  readonly #warn = (error: unknown): void => {
    if (this.#warned || !isBrokerError(error, PRECONDITION_FAILED)) return;
    this.#warned = true;
    this.link.logger.warn({}, `Other workers will take this one for dead if it stalls: ${error.message}`);
  };

  async #open(connection: Promise<Connection>, queue: string): Promise<void> {
    const channel = await (await connection).openChannel();
    await channel.declareQueue(queue, { exclusive: true, arguments: OWN_QUEUE_ARGUMENTS });
    await channel.consume(queue, { noAck: true }, () => {
      for (const onProbe of this.#probeListeners) onProbe();
    });
  }
}
