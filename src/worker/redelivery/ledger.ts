import { randomUUID as uuid } from 'node:crypto';
import { ignore } from '../../base/time.js';
import type { Link } from '../../transport/link.js';
import type { Channel, Delivery } from '../../transport/transport.js';
import { ACCESS_REFUSED, isBrokerError } from '../../transport/transport.js';
import { EMPTY, JSON_TYPE } from '../../wire/body.js';
import { tryParseJson } from '../../wire/json.js';
import type { Message } from '../../wire/message.js';
import { attemptsQueueOf } from '../../wire/parking.js';
import { addUp, type Change, KEEP_FOR, type Runs } from './runs.js';

export const THIS_PROCESS = uuid();

const ARGUMENTS = { 'x-queue-type': 'classic', 'x-expires': KEEP_FOR, 'x-single-active-consumer': true };
const READ_TIMEOUT = 2000;
/** Reading sums the queue up, so a process that has written this many changes reads. */
const MAX_CHANGES = 1000;

const toMessage = (record: object): Message => ({ body: Buffer.from(JSON.stringify(record)), contentType: JSON_TYPE });
/** Unix time that does not jump. */
const clock = (): number => Math.round(performance.timeOrigin + performance.now());

interface NextChange {
  change: Required<Pick<Change, 'started' | 'excused'>>;
  channel: Channel;
  written: Promise<void>;
}

/**
 * The retries of one queue's requests that have started and not ended, kept on the broker in a queue of their own.
 * Anyone may append a change. A reader takes all the messages and leaves one summary in their place, and the broker
 * lets only one consumer do that at a time.
 */
export class Ledger {
  readonly #queue: string;
  #next: NextChange | undefined;
  /** Runs whose end the broker may not have heard of. Each change repeats them. */
  readonly #ended = new Set<string>();
  #changes = 0;

  constructor(
    private readonly link: Link,
    queue: string,
  ) {
    this.#queue = attemptsQueueOf(queue);
    link.on('connect', () => this.#resendEnded());
  }

  /** Rejects with a `BrokerError` if the queue cannot be used, and with another error if the broker is slow or gone. */
  async read(): Promise<Runs> {
    this.#changes = 0;
    let giveUp = ignore;
    const timedOut = new Promise<never>((_resolve, reject) => {
      giveUp = () => reject(new Error(`queue ${JSON.stringify(this.#queue)} was not read within ${READ_TIMEOUT} ms`));
    });
    const timer = setTimeout(giveUp, READ_TIMEOUT).unref();
    this.link.on('disconnect', giveUp);
    // The inner race closes the channel. The outer one is for a channel that never opens.
    const reading = this.link.withChannel((channel) => Promise.race([this.#sumUp(channel), timedOut]));
    return Promise.race([reading, timedOut]).finally(() => {
      clearTimeout(timer);
      this.link.off('disconnect', giveUp);
    });
  }

  /**
   * Appends a change, together with the others of this tick. It goes on the channel of the requests, which keeps it in
   * order with their acks. Resolves when the broker has it, or has been lost.
   */
  async write(channel: Channel, { started, excused = [], ended = [] }: Partial<Change>): Promise<void> {
    for (const id of ended) this.#ended.add(id);
    this.#next ??= {
      change: { started: {}, excused: [] },
      channel,
      written: Promise.resolve().then(() => this.#flush()),
    };
    if (channel.open) this.#next.channel = channel;
    Object.assign(this.#next.change.started, started);
    this.#next.change.excused.push(...excused);
    await this.#next.written;
  }

  async #flush(): Promise<void> {
    const next = this.#next;
    this.#next = undefined;
    if (!next?.channel.open) return this.#resendEnded();
    await this.#append(next.channel, next.change).catch(() => this.#resendEnded());
    if (++this.#changes >= MAX_CHANGES) this.read().catch(ignore);
  }

  #resendEnded(): void {
    if (this.#ended.size > 0) this.link.withChannel((channel) => this.#append(channel, {})).catch(ignore);
  }

  async #append(channel: Channel, change: Partial<Change>): Promise<void> {
    const ended = [...this.#ended];
    channel.publish('', this.#queue, toMessage({ by: THIS_PROCESS, now: clock(), ...change, ended }));
    await channel.sync();
    for (const id of ended) this.#ended.delete(id);
  }

  async #sumUp(channel: Channel): Promise<Runs> {
    await channel.declareQueue(this.#queue, { arguments: ARGUMENTS });
    const marker = uuid();
    const records: unknown[] = [];
    const last = await new Promise<Delivery>((resolve, reject) => {
      const receive = (delivery: Delivery): void => {
        // The first delivery shows that it is our turn. Whatever was written until now comes before the marker.
        if (records.length === 0) channel.publish('', this.#queue, { body: EMPTY, correlationId: marker });
        if (delivery.correlationId === marker) resolve(delivery);
        else records.push(tryParseJson(delivery.body));
      };
      // An empty queue would never deliver anything.
      channel.publish('', this.#queue, { body: EMPTY });
      channel.consume(this.#queue, {}, receive).catch(reject);
    });
    const runs = addUp(records, clock());
    channel.publish('', this.#queue, toMessage({ runs: Object.fromEntries(runs) }));
    channel.ack(last.tag, true);
    return runs;
  }
}

/** Resolves to false if the account may not keep a ledger for this queue. */
export function mayKeepLedger(link: Link, queue: string): Promise<boolean> {
  return link
    .withChannel((channel) => channel.declareQueue(attemptsQueueOf(queue), { arguments: ARGUMENTS }))
    .then(
      () => true,
      (error) => !isBrokerError(error, ACCESS_REFUSED),
    );
}
