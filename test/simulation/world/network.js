import { BrokerChannel } from './broker-channel.js';
import { Socket } from './socket.js';

/** Stands in for `connectAmqp`. `BrokerError` is the class that the calling process knows. */
export function connect(host, url, { heartbeat, signal, onClose }, BrokerError) {
  const { broker } = host.world;
  const socket = new Socket(host);
  const session = { socket, name: host.name, narrow: url.username === 'narrow', channels: new Set() };
  const channels = new Set();
  const waiting = new Set();
  let opened = false;

  const roundTrip = (atBroker) =>
    new Promise((resolve, reject) => {
      if (!socket.openAtClient) throw new Error('Connection closed');
      waiting.add(reject);
      socket.write(() => {
        const result = atBroker?.();
        socket.answer(() => waiting.delete(reject) && resolve(result));
      });
      socket.flush();
    });

  socket.onClientClose = (error) => {
    for (const reject of waiting) reject(error);
    for (const channel of channels) channel.closed();
    if (opened) onClose(error);
  };
  signal.addEventListener('abort', () => socket.destroy('The operation was aborted'));

  async function openChannel(options = {}) {
    const channel = new Channel(socket, options, BrokerError, () => channels.delete(channel));
    channel.remote = await roundTrip(() => new BrokerChannel(broker, session, channel));
    if (options.confirms) await roundTrip();
    channels.add(channel);
    return channel;
  }

  async function close() {
    await roundTrip(() => broker.release(session));
    socket.destroy('the connection was closed');
  }

  return (async () => {
    signal.throwIfAborted();
    await roundTrip(() => broker.accept(session));
    await roundTrip();
    if (heartbeat > 0) socket.startHeartbeats(heartbeat);
    opened = true;
    return { openChannel, close };
  })();
}

/** The client's end of a channel. As in amqplib, a request waits for the answer to the one before, and a publish does not. */
class Channel {
  open = true;
  remote;
  #requests = [];
  #error;
  #closed = false;
  #onClosed = [];

  constructor(socket, options, BrokerError, onClosed) {
    this.socket = socket;
    this.options = options;
    this.BrokerError = BrokerError;
    this.writeNow = socket.flush;
    this.#onClosed.push(onClosed);
  }

  declareQueue(queue, options) {
    return this.#request('declareQueue', queue, options);
  }

  async count(queue) {
    const counts = await this.#request('inspect', queue);
    const { host } = this.socket;
    host.world.events.emit('looked', { host, queue, counts });
    return counts;
  }

  deleteQueue(queue) {
    return this.#request('deleteQueue', queue);
  }

  declareExchange(exchange, type) {
    return this.#request('declareExchange', exchange, type);
  }

  bind(queue, exchange, routingKey) {
    return this.#request('bind', queue, exchange, routingKey);
  }

  async consume(queue, options, receive) {
    if (options.prefetch) await this.#request('prefetch', options.prefetch);
    const consumer = await this.#request('consume', queue, options, (delivery) => this.open && receive(delivery));
    return () => this.#request('cancel', consumer);
  }

  publish(exchange, routingKey, message, confirm) {
    const copy = { ...message, headers: { ...message.headers } };
    const deliverConfirm = (result) => {
      if (!this.open) return;
      if (result === 'routed') this.socket.host.world.events.emit('confirmed', copy);
      confirm(result);
    };
    const onConfirm = confirm && this.options.confirms && deliverConfirm;
    this.#write(() => this.remote.publish(exchange, routingKey, copy, onConfirm));
    return this.open;
  }

  ack(tag, multiple) {
    this.#write(() => this.remote.ack(tag, multiple));
  }

  reject(tag) {
    this.#write(() => this.remote.reject(tag));
  }

  sync() {
    return this.#request('sync');
  }

  async close() {
    if (!this.open) return;
    this.#write(() => this.remote.close());
    this.open = false;
    await new Promise((resolve) => this.#onClosed.push(resolve));
  }

  /** The broker has cancelled a consumer, which the real transport answers by closing the channel. */
  cancelled(queue) {
    this.#error = new this.BrokerError(
      404,
      `the broker cancelled the consumer of "${queue}", as it does after a consumer timeout`,
    );
    void this.close();
  }

  closed(refusal) {
    if (this.#closed) return;
    this.#closed = true;
    this.open = false;
    if (refusal) this.#error = new this.BrokerError(refusal.code, refusal.message);
    for (const { reject } of this.#requests.splice(0)) reject(this.#error ?? new Error('Channel ended'));
    for (const listener of this.#onClosed) listener();
    queueMicrotask(() => this.socket.host.guard(() => this.options.onClose?.(this.#error)));
  }

  #write(operation) {
    if (this.open) this.socket.write(() => this.remote.attempt(operation));
  }

  #request(name, ...args) {
    return new Promise((resolve, reject) => {
      if (!this.open) throw this.#error ?? new Error('Channel closed');
      if (this.#requests.push({ name, args, resolve, reject }) === 1) this.#sendRequest();
    });
  }

  #sendRequest() {
    const { name, args } = this.#requests[0];
    const answered = (result) => {
      if (!this.open) return;
      this.#requests.shift().resolve(result);
      if (this.#requests.length > 0) this.#sendRequest();
    };
    this.#write(() => this.remote.request(name, args, answered));
  }
}
