import { isDeepStrictEqual } from 'node:util';
import { shared } from '../../base/copies.js';
import { inMicrotask } from '../../base/turns.js';
import type { Message } from '../../wire/message.js';
import { matchesTopic } from '../../wire/target.js';
import { BrokerError, type Confirmation, type ExchangeType, NOT_FOUND, PRECONDITION_FAILED } from '../transport.js';
import type { QueueArguments } from './arguments.js';
import { hasDiedIn } from './dead-letter.js';
import { MemoryQueue, type QueueOwner } from './queue.js';

interface Exchange {
  type: ExchangeType;
  bindings: { queue: string; routingKey: string }[];
}

const buses = shared('buses', new Map<string, MemoryBus>());

/** The embedded broker: queues, exchanges and routing. It refuses what RabbitMQ refuses, with the same codes. */
export class MemoryBus implements QueueOwner {
  /** Holds one function for each open connection, which closes that connection. */
  readonly connections = new Set<() => void>();
  readonly #queues = new Map<string, MemoryQueue>();
  readonly #exchanges = new Map<string, Exchange>(
    (['direct', 'fanout', 'topic'] as const).map((type) => [`amq.${type}`, { type, bindings: [] }]),
  );

  static at(url: URL): MemoryBus {
    const name = url.host + url.pathname.replace(/\/$/, '');
    const bus = buses.get(name) ?? new MemoryBus();
    buses.set(name, bus);
    return bus;
  }

  queue(name: string): MemoryQueue {
    return this.#find(name) ?? notFound('queue', name);
  }

  declareQueue(name: string, given: QueueArguments): void {
    const args = { ...given, 'x-queue-type': given['x-queue-type'] ?? 'classic' };
    const queue = this.#find(name);
    if (!queue) this.#queues.set(name, new MemoryQueue(name, args, this));
    else if (isDeepStrictEqual(queue.args, args)) queue.renew();
    else differs('queue', name);
  }

  deleteQueue(name: string): void {
    const queue = this.#queues.get(name);
    this.#queues.delete(name);
    for (const exchange of this.#exchanges.values()) {
      exchange.bindings = exchange.bindings.filter((binding) => binding.queue !== name);
    }
    queue?.delete();
  }

  declareExchange(name: string, type: ExchangeType): void {
    const exchange = this.#exchanges.get(name);
    if (!exchange) this.#exchanges.set(name, { type, bindings: [] });
    else if (exchange.type !== type) differs('exchange', name);
  }

  bind(queue: string, exchange: string, routingKey: string): void {
    this.queue(queue);
    const { bindings } = this.#exchanges.get(exchange) ?? notFound('exchange', exchange);
    if (!bindings.some((binding) => binding.queue === queue && binding.routingKey === routingKey)) {
      bindings.push({ queue, routingKey });
    }
  }

  publish(exchange: string, routingKey: string, message: Message): Confirmation {
    let result: Confirmation = 'unroutable';
    for (const name of this.#route(exchange, routingKey)) {
      const accepted = this.#offer(name, exchange, routingKey, message);
      if (accepted === false) result = 'rejected';
      else if (accepted && result === 'unroutable') result = 'routed';
    }
    return result;
  }

  /** Routes a dead-lettered message, or drops the message if the dead-letter exchange does not exist. */
  deadLetter(exchange: string, routingKey: string, message: Message): void {
    // Routing is deferred, because the message may be routed back to a queue that is still updating its state.
    inMicrotask(() => {
      if (exchange !== '' && !this.#exchanges.has(exchange)) return;
      for (const name of this.#route(exchange, routingKey)) {
        if (!hasDiedIn(message, name)) this.#offer(name, exchange, routingKey, message);
      }
    });
  }

  #offer(queue: string, exchange: string, routingKey: string, message: Message): boolean | undefined {
    // Each queue gets its own copy, as if the message had crossed a socket.
    const copy = { ...message, body: Buffer.from(message.body) };
    return this.#find(queue)?.offer({ message: copy, exchange, routingKey });
  }

  #find(name: string): MemoryQueue | undefined {
    if (this.#queues.get(name)?.expired) this.deleteQueue(name);
    return this.#queues.get(name);
  }

  #route(exchange: string, routingKey: string): Iterable<string> {
    if (exchange === '') return [routingKey];
    const { type, bindings } = this.#exchanges.get(exchange) ?? notFound('exchange', exchange);
    const matches = (key: string): boolean =>
      type === 'topic' ? matchesTopic(key, routingKey) : type === 'fanout' || key === routingKey;
    return new Set(bindings.filter((binding) => matches(binding.routingKey)).map((binding) => binding.queue));
  }
}

function notFound(kind: string, name: string): never {
  throw new BrokerError(NOT_FOUND, `NOT_FOUND - no ${kind} ${JSON.stringify(name)}`);
}

function differs(kind: string, name: string): never {
  throw new BrokerError(
    PRECONDITION_FAILED,
    `PRECONDITION_FAILED - inequivalent arg for ${kind} ${JSON.stringify(name)}`,
  );
}
