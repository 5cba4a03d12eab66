const DIRECT_REPLY_TO = 'amq.rabbitmq.reply-to';
const WAIT_FOR_QUEUE = ['declareQueue', 'inspect', 'consume'];

function refuse(code, message) {
  throw Object.assign(new Error(message), { code });
}

function toDelivery({ message, returns }, tag) {
  const { body, contentType, correlationId, replyTo, expiration, headers, priority, persistent, foreign } = message;
  return {
    body,
    contentType,
    contentEncoding: foreign?.contentEncoding,
    correlationId,
    replyTo,
    expiration,
    headers: headers && { ...headers },
    properties: { ...foreign, priority, deliveryMode: persistent ? 2 : undefined },
    tag,
    redelivered: returns > 0,
  };
}

/** The broker's end of a channel: permissions, consumers, and the deliveries that have not been acked. */
export class BrokerChannel {
  unacked = new Map();
  #open = true;
  #stuck = false;
  #prefetch = Infinity;
  #lastTag = 0;
  #directQueue;
  #consumers = new Set();

  constructor(broker, session, client) {
    this.broker = broker;
    this.bus = broker.bus;
    this.session = session;
    this.socket = session.socket;
    this.client = client;
    session.channels.add(this);
  }

  /** A refusal closes the channel. One that waits for a queue which never answers does nothing more. */
  attempt(operation) {
    if (!this.#open || this.#stuck) return;
    try {
      operation();
    } catch (error) {
      if (typeof error.code !== 'number') throw error;
      this.broker.log(`closed a channel of ${this.session.name}: ${error.message}`);
      this.close(error);
    }
  }

  request(name, args, answered) {
    this.#stuck = WAIT_FOR_QUEUE.includes(name) && this.broker.isUnanswering(args[0]);
    if (this.#stuck) return this.broker.log(`leaves ${name} of ${args[0]} by ${this.session.name} unanswered`);
    const result = this[name](...args);
    this.socket.answer(() => answered(result));
  }

  declareQueue(queue, { exclusive, arguments: args }) {
    this.#checkMayConfigure(queue);
    this.#checkOwner(queue);
    this.broker.declarers.set(queue, this.session.name);
    this.broker.declareQueue(queue, args, exclusive ? this.session : undefined);
  }

  inspect(name) {
    this.#checkOwner(name);
    const queue = this.bus.queue(name);
    queue.renew();
    for (const channel of this.session.channels) {
      for (const { record } of channel.unacked.values()) if (record && queue.messageCount > 0) record.hadBacklog = true;
    }
    return { consumers: queue.consumerCount, messages: queue.messageCount };
  }

  deleteQueue(queue) {
    this.#checkMayConfigure(queue);
    this.#checkOwner(queue);
    this.broker.deleteQueue(queue);
  }

  declareExchange(exchange, type) {
    this.#checkMayConfigure(exchange);
    this.bus.declareExchange(exchange, type);
  }

  bind(queue, exchange, routingKey) {
    this.#checkMayUse(queue);
    this.#checkMayUse(exchange);
    this.bus.bind(queue, exchange, routingKey);
  }

  /** Applies to each consumer that starts afterwards. */
  prefetch(count) {
    this.#prefetch = count;
  }

  sync() {}

  consume(name, { noAck, priority = 0 }, receive) {
    this.#checkMayUse(name);
    this.#checkOwner(name);
    if (name === DIRECT_REPLY_TO) {
      this.#directQueue = `${DIRECT_REPLY_TO}.${this.broker.host.random.uuid()}`;
      this.bus.declareQueue(this.#directQueue, {});
    }
    const consumer = {
      name,
      queue: this.bus.queue(name === DIRECT_REPLY_TO ? this.#directQueue : name),
      priority,
      room: this.#prefetch,
      hasRoom: () => this.#open && this.socket.openAtBroker && consumer.room > 0,
      deliver: (queued) => {
        const delivery = toDelivery(queued, ++this.#lastTag);
        if (!noAck) {
          consumer.room--;
          this.unacked.set(delivery.tag, { queued, consumer, record: this.#record(name, queued) });
          this.#timeOut(consumer, delivery.tag);
        }
        this.socket.answer(() => receive(delivery));
      },
      cancelled: () => this.socket.answer(() => this.client.cancelled(name)),
    };
    this.#consumers.add(consumer);
    consumer.queue.addConsumer(consumer);
    return consumer;
  }

  cancel(consumer) {
    this.#consumers.delete(consumer);
    consumer.queue.removeConsumer(consumer);
  }

  publish(exchange, routingKey, message, confirm) {
    this.#checkMayUse(exchange);
    if (message.replyTo === DIRECT_REPLY_TO) message.replyTo = this.#directQueue;
    const result = this.broker.publish(exchange, routingKey, message, this.session.name);
    if (confirm) this.socket.answer(() => confirm(result));
  }

  ack(tag, multiple) {
    if (!this.unacked.has(tag)) refuse(406, `PRECONDITION_FAILED - unknown delivery tag ${tag}`);
    const queues = new Set();
    for (const each of multiple ? this.unacked.keys() : [tag]) {
      if (each > tag) break;
      const { consumer, record } = this.unacked.get(each);
      this.#endRecord(record, 'acked');
      this.unacked.delete(each);
      consumer.room++;
      queues.add(consumer.queue);
    }
    for (const queue of queues) queue.dispatch();
  }

  reject(tag) {
    const held = this.unacked.get(tag);
    this.ack(tag, false);
    held.consumer.queue.drop(held.queued, 'rejected');
  }

  close(refusal) {
    this.release();
    this.socket.answer(() => this.client.closed(refusal));
  }

  /** Gives back what the channel holds. */
  release() {
    this.#open = false;
    this.session.channels.delete(this);
    const held = [...this.unacked.values()];
    for (const { queued, consumer, record } of held) {
      this.#endRecord(record, 'requeued');
      consumer.queue.putBack(queued);
    }
    for (const consumer of this.#consumers) this.cancel(consumer);
    for (const queue of new Set(held.map(({ consumer }) => consumer.queue))) queue.dispatch();
    if (this.#directQueue) this.bus.deleteQueue(this.#directQueue);
  }

  /** Adds a delivery from a request queue to the records of its requests. */
  #record(queue, { message }) {
    const { world } = this.broker;
    if (!world.queues.has(queue)) return undefined;
    const record = { message, requests: world.requestsIn(message), host: this.socket.host, at: world.now };
    for (const request of record.requests) request.deliveries.push(record);
    return record;
  }

  #endRecord(record, how) {
    if (!record) return;
    const { world } = this.broker;
    world.events.emit(how, Object.assign(record, { how, endedAt: world.now }));
  }

  #timeOut(consumer, tag) {
    const { world, consumerTimeout: timeout } = this.broker;
    if (timeout?.queue !== consumer.name) return;
    world.clock.at(world.now + timeout.ms, () => {
      if (!this.#open || !this.unacked.has(tag)) return;
      if (timeout.cancel) consumer.cancelled();
      else this.close({ code: 406, message: 'PRECONDITION_FAILED - delivery acknowledgement on channel 1 timed out' });
    });
  }

  #checkMayConfigure(name) {
    if (this.session.narrow) refuse(403, `ACCESS_REFUSED - configure access to '${name}' refused`);
  }

  #checkMayUse(name) {
    if (this.session.narrow && name.startsWith('stashbridge.'))
      refuse(403, `ACCESS_REFUSED - access to '${name}' refused`);
  }

  #checkOwner(queue) {
    const owner = this.broker.queues.get(queue);
    if (owner && owner !== this.session) refuse(405, `RESOURCE_LOCKED - '${queue}' is exclusive to another connection`);
  }
}
