import { v4 as uuid } from 'uuid';
import { inNeutralContext } from '../../base/async-context.js';
import { inMicrotask, inNextTurn, nextTurn } from '../../base/turns.js';
import type { Message } from '../../wire/message.js';
import {
  BrokerError,
  type Channel,
  type ChannelOptions,
  type Confirmation,
  type Connect,
  type ConsumeOptions,
  type Counts,
  type Delivery,
  DIRECT_REPLY_TO,
  type ExchangeType,
  NOT_FOUND,
} from '../transport.js';
import { type BusQueueOptions, differencesFromRabbit } from './arguments.js';
import { MemoryBus } from './bus.js';
import type { Consumer, MemoryQueue, Queued } from './queue.js';

/** Runs a callback later and outside the current async context, as if the event had come from a broker's socket. */
const later = (run: () => void): void => void inNeutralContext(() => inNextTurn(run));

export const connectMemory: Connect = async (url, { signal, onClose }) => {
  const bus = MemoryBus.at(url);
  const channels = new Set<MemoryChannel>();
  const exclusiveQueues = new Set<string>();

  function drop(): void {
    if (!bus.connections.delete(drop)) return;
    for (const channel of channels) channel.end();
    for (const queue of exclusiveQueues) bus.deleteQueue(queue);
    onClose(new Error('the connection was closed'));
  }
  bus.connections.add(drop);
  signal.addEventListener('abort', drop);

  return {
    async openChannel(options = {}): Promise<Channel> {
      if (!bus.connections.has(drop)) throw new Error('the connection is closed');
      const channel: MemoryChannel = new MemoryChannel(bus, exclusiveQueues, (error) => {
        channels.delete(channel);
        options.onClose?.(error);
      });
      channels.add(channel);
      return channel;
    },
    close: async () => drop(),
  };
};

class MemoryChannel implements Channel {
  open = true;
  #error: BrokerError | undefined;
  #lastTag = 0;
  #directQueue: string | undefined;
  /** Deliveries that have left their queue and not yet reached their consumer. */
  #inTransit: (() => void)[] = [];
  readonly #consumers = new Map<Consumer, MemoryQueue>();
  readonly #unacked = new Map<number, { queued: Queued; queue: MemoryQueue; load: { count: number } }>();

  constructor(
    private readonly bus: MemoryBus,
    private readonly exclusiveQueues: Set<string>,
    private readonly onClose: NonNullable<ChannelOptions['onClose']>,
  ) {}

  async #closeOnError<Answer>(operation: () => Answer): Promise<Answer> {
    if (!this.open) throw this.#error ?? new Error('the channel is closed');
    try {
      return operation();
    } catch (error) {
      this.end(error as BrokerError);
      throw error;
    }
  }

  declareQueue(queue: string, options: BusQueueOptions): Promise<void> {
    return this.#closeOnError(() => {
      this.bus.declareQueue(queue, options.arguments ?? {});
      for (const difference of differencesFromRabbit(options.arguments ?? {})) options.warn?.(difference);
      if (options.exclusive) this.exclusiveQueues.add(queue);
    });
  }

  count(queue: string): Promise<Counts> {
    return this.#closeOnError(() => {
      const found = this.bus.queue(queue);
      found.renew();
      return { consumers: found.consumerCount, messages: found.messageCount };
    });
  }

  deleteQueue(queue: string): Promise<void> {
    return this.#closeOnError(() => this.bus.deleteQueue(queue));
  }

  declareExchange(exchange: string, type: ExchangeType): Promise<void> {
    return this.#closeOnError(() => this.bus.declareExchange(exchange, type));
  }

  bind(queue: string, exchange: string, routingKey: string): Promise<void> {
    return this.#closeOnError(() => this.bus.bind(queue, exchange, routingKey));
  }

  consume(name: string, options: ConsumeOptions, receive: (delivery: Delivery) => void): Promise<() => Promise<void>> {
    return this.#closeOnError(() => {
      const queue = this.bus.queue(name === DIRECT_REPLY_TO ? this.#declareDirectQueue() : name);
      const load = { count: 0 };
      const consumer: Consumer = {
        priority: options.priority ?? 0,
        hasRoom: () => this.open && load.count < (options.prefetch || Infinity),
        deliver: (queued) => {
          const tag = ++this.#lastTag;
          if (!options.noAck) {
            load.count++;
            this.#unacked.set(tag, { queued, queue, load });
          }
          const { message, routingKey } = queued;
          this.#deliverLater(() => receive({ ...message, tag, routingKey, redelivered: queued.returns > 0 }));
        },
        cancelled: () => this.end(new BrokerError(NOT_FOUND, `queue ${JSON.stringify(name)} was deleted`)),
      };
      this.#consumers.set(consumer, queue);
      queue.addConsumer(consumer);
      return async () => {
        this.#consumers.delete(consumer);
        queue.removeConsumer(consumer);
        // As on RabbitMQ, deliveries that were sent before the consumer was cancelled arrive before the `cancel-ok`.
        if (this.#inTransit.length > 0) await nextTurn();
      };
    });
  }

  /** Delivers in a later event-loop tick and never synchronously, so that timers get to run, as with a real broker. */
  #deliverLater(arrive: () => void): void {
    if (this.#inTransit.push(arrive) > 1) return;
    later(() => {
      const arrivals = this.#inTransit;
      this.#inTransit = [];
      for (const each of arrivals) if (this.open) each();
    });
  }

  #declareDirectQueue(): string {
    this.#directQueue = `${DIRECT_REPLY_TO}.${uuid()}`;
    this.bus.declareQueue(this.#directQueue, {});
    return this.#directQueue;
  }

  publish(exchange: string, routingKey: string, message: Message, confirm?: (result: Confirmation) => void): boolean {
    if (!this.open) return false;
    const replyTo = message.replyTo === DIRECT_REPLY_TO ? this.#directQueue : message.replyTo;
    try {
      const result = this.bus.publish(exchange, routingKey, { ...message, replyTo, headers: { ...message.headers } });
      if (confirm) later(() => this.open && confirm(result));
    } catch (error) {
      this.end(error as BrokerError);
    }
    return true;
  }

  ack(tag: number, multiple: boolean): void {
    for (const each of multiple ? this.#unacked.keys() : [tag]) {
      const held = this.#unacked.get(each);
      if (each > tag || !held) return;
      this.#unacked.delete(each);
      held.load.count--;
      held.queue.dispatch();
    }
  }

  reject(tag: number): void {
    const held = this.#unacked.get(tag);
    held?.queue.drop(held.queued, 'rejected');
    this.ack(tag, false);
  }

  sync(): Promise<void> {
    return this.#closeOnError(() => undefined);
  }

  async close(): Promise<void> {
    this.end();
  }

  end(error?: BrokerError): void {
    if (!this.open) return;
    this.open = false;
    this.#error = error;
    const held = [...this.#unacked.values()];
    this.#unacked.clear();
    for (const { queued, queue } of held) queue.putBack(queued);
    for (const [consumer, queue] of this.#consumers) queue.removeConsumer(consumer);
    for (const queue of new Set(held.map((each) => each.queue))) queue.dispatch();
    if (this.#directQueue) this.bus.deleteQueue(this.#directQueue);
    inNeutralContext(() => inMicrotask(() => this.onClose(error)));
  }
}
