import { Process } from './process.js';

const DEAD_LETTERS = 'dead-letters';

/** RabbitMQ: the embedded bus, with the connections, policies and failures that the bus lacks. */
export class Broker {
  up = true;
  /** Each queue's name, and the session that owns it if it is exclusive. */
  queues = new Map();
  /** What reached the user's dead-letter queue. */
  deadLetters = [];
  /** The transient messages that a restart has lost. */
  lost = [];
  /** Each queue's name, and the process that last declared it. */
  declarers = new Map();
  #sessions = new Set();
  #unanswering = [];
  #stranded = new Set();
  #policyTtl;

  /** With `policyTtl`, a policy gives every queue that TTL and the user's dead-letter exchange. */
  constructor(world, policyTtl) {
    this.world = world;
    this.host = new Process(world, 'broker');
    this.bus = new (world.code.bus(this.host.globals).MemoryBus)();
    this.bus.declareExchange(DEAD_LETTERS, 'fanout');
    this.collect(DEAD_LETTERS, (message) => {
      this.log(`dead-lettered a message of ${message.headers['x-first-death-queue']}`);
      this.deadLetters.push(message);
    });
    this.bus.bind(DEAD_LETTERS, DEAD_LETTERS, '');
    this.#policyTtl = policyTtl;
  }

  log(text) {
    this.world.log('broker', text);
  }

  /** Stops without warning, and is back after `downtime`. */
  restart(downtime = 1000) {
    if (!this.up) return;
    this.log(`restarts, which takes ${downtime} ms`);
    this.world.noteFault('restart', undefined, downtime);
    this.up = false;
    const sockets = [...this.#sessions].map(({ socket }) => socket);
    // Every socket closes first, so that what one gives back is not delivered to the next.
    for (const socket of sockets) socket.onBrokerClose = () => {};
    for (const socket of sockets) socket.drop('read ECONNRESET');
    for (const session of this.#sessions) this.release(session);
    for (const name of this.queues.keys()) {
      const queue = this.#find(name);
      for (const queued of this.#empty(name)) {
        // Putting a message back marks it as redelivered.
        if (queued.message.persistent) queue.putBack(queued);
        else this.lost.push(queued.message);
      }
      queue?.dispatch();
    }
    this.world.at(this.world.now + downtime, () => {
      this.up = true;
    });
  }

  /** From now on, queues with these prefixes behave as if their node had crashed. Without any, all answer again. */
  stopAnswering(...prefixes) {
    this.log(`stops answering for ${prefixes.join(' and ') || 'no queue'}`);
    this.world.noteFault('unanswered');
    this.#unanswering = prefixes;
  }

  /** Takes back what a queue's consumers hold for longer than `ms`: by cancelling them, as 4.3 does, or else by closing. */
  timeOutConsumers(queue, ms, { cancel }) {
    this.consumerTimeout = { queue, ms, cancel };
  }

  /** The reply queues that a program has declared stop answering for good. */
  strandRepliesOf(name) {
    for (const [queue, declarer] of this.declarers)
      if (declarer === name && queue.startsWith('stashbridge.replies.')) this.#stranded.add(queue);
  }

  get channelCount() {
    return [...this.#sessions].reduce((count, { channels }) => count + channels.size, 0);
  }

  isUnanswering(queue) {
    return this.#stranded.has(queue) || this.#unanswering.some((prefix) => queue.startsWith(prefix));
  }

  accept(session) {
    if (!this.up) return session.socket.drop('connect ECONNREFUSED');
    this.#sessions.add(session);
    session.socket.onBrokerClose = () => this.release(session);
  }

  release(session) {
    this.#sessions.delete(session);
    for (const channel of session.channels) channel.release();
    for (const [queue, owner] of this.queues) if (owner === session) this.deleteQueue(queue);
  }

  /** A queue's own dead-letter exchange wins over the policy's, and so does the lower TTL. */
  declareQueue(queue, args = {}, owner = undefined) {
    const withPolicy = this.#policyTtl && {
      'x-dead-letter-exchange': DEAD_LETTERS,
      ...args,
      'x-message-ttl': Math.min(args['x-message-ttl'] ?? Infinity, this.#policyTtl),
    };
    this.bus.declareQueue(queue, withPolicy || args);
    if (!this.queues.has(queue)) this.queues.set(queue, owner);
  }

  deleteQueue(queue) {
    this.queues.delete(queue);
    this.bus.deleteQueue(queue);
  }

  publish(exchange, routingKey, message, sender) {
    const result = this.isUnanswering(routingKey) ? 'rejected' : this.bus.publish(exchange, routingKey, message);
    this.world.published(routingKey, message, result, sender);
    return result;
  }

  /** Declares a queue whose consumer takes every message at once, and which no fault touches. */
  collect(queue, receive) {
    this.bus.declareQueue(queue, {});
    this.bus.queue(queue).addConsumer({ priority: 0, hasRoom: () => true, deliver: ({ message }) => receive(message) });
  }

  /** Whether a queue has no message, waiting or unacked. */
  isEmpty(queue) {
    return !this.#find(queue)?.messageCount && this.#unacked(queue).length === 0;
  }

  /** The messages that a queue still has. This empties it, so it is for the end of a run. */
  takeRemaining(queue) {
    return [...this.#empty(queue), ...this.#unacked(queue)].map(({ message }) => message);
  }

  #unacked(queue) {
    const channels = [...this.#sessions].flatMap((session) => [...session.channels]);
    const held = channels.flatMap((channel) => [...channel.unacked.values()]);
    return held.filter(({ consumer }) => consumer.name === queue).map(({ queued }) => queued);
  }

  #empty(name) {
    const taken = [];
    const consumer = { priority: Infinity, hasRoom: () => true, deliver: (queued) => taken.push(queued) };
    this.#find(name)?.addConsumer(consumer);
    this.#find(name)?.removeConsumer(consumer);
    return taken;
  }

  #find(name) {
    try {
      return this.bus.queue(name);
    } catch {
      return undefined;
    }
  }
}
