import { unescape as unescapeUtf8 } from 'node:querystring';
import amqplib from 'amqplib';
import { ignore } from '../../base/time.js';
import { inMicrotask } from '../../base/turns.js';
import { tableSize } from '../../wire/headers.js';
import { usesCertificate } from '../login/mechanism.js';
import {
  BrokerError,
  type Channel,
  type ChannelOptions,
  type Confirmation,
  type Connect,
  type ConsumeOptions,
  type Counts,
  type Delivery,
  type ExchangeType,
  NOT_FOUND,
  type Outgoing,
  PRECONDITION_FAILED,
  type QueueOptions,
} from '../transport.js';
import { ChannelSlots } from './channel-slots.js';
import { isMalformedDirectAddress } from './direct-reply.js';
import { handshake } from './handshake.js';
import { type BinaryProperties, keepBinaryProperties } from './reads.js';
import { type Publish, WriteBatch } from './writes.js';

/** The size in bytes of a `queue.declare` frame, without the queue's name and arguments. */
const EMPTY_DECLARE_FRAME = 16;

export const connectAmqp: Connect = async (
  url,
  { name, heartbeat, tls, lookup, login, signal, onClose, onBlocked },
) => {
  const address = {
    heartbeat,
    ...Object.fromEntries(url.searchParams),
    protocol: url.protocol.slice(0, -1),
    hostname: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port),
    vhost: url.pathname.slice(1),
    // amqplib would decode percent escapes as Latin-1, which corrupts a UTF-8 password, so they are decoded here.
    ...((url.username || url.password) && {
      username: unescapeUtf8(url.username),
      password: unescapeUtf8(url.password),
    }),
  };
  const credentials = usesCertificate(url)
    ? amqplib.credentials.external()
    : login && amqplib.credentials.plain(login.username, login.password);
  const socket = {
    ...tls,
    ...(credentials && { credentials }),
    lookup,
    signal,
    noDelay: true,
    clientProperties: { connection_name: name },
  };
  const model = await handshake(address, socket);
  const batch = new WriteBatch(model);
  keepBinaryProperties(model);
  const agreed = model.connection as unknown as { frameMax: number; channelMax: number; heartbeat: number };
  const slots = new ChannelSlots(agreed.channelMax);
  model.on('error', ignore); // 'close' follows, with the same error
  model.on('close', (error) => onClose(error ?? new Error('the connection was closed')));
  model.on('blocked', onBlocked);
  model.on('unblocked', () => onBlocked(undefined));

  return {
    heartbeat: agreed.heartbeat,
    brokerVersion: String(model.connection.serverProperties.version),
    async openChannel(options = {}): Promise<Channel> {
      const slot = await slots.take(options);
      // amqplib writes `channel.open` outside the batch, and may reuse the number of a closed channel. Flush first, so
      // that the old channel's last frames reach the broker before the new channel opens.
      batch.flush();
      const opening = options.confirms ? model.createConfirmChannel() : model.createChannel();
      opening.catch(() => slots.free(slot));
      const channel = await opening;
      channel.once('close', () => slots.free(slot));
      consumeUntraced(channel);
      const onClosing = (): void => slots.closing(slot);
      return new AmqpChannel(channel, batch.adopt(channel), batch.flush, agreed.frameMax, onClosing, options);
    },
    updateSecret(secret): Promise<void> {
      // If the broker refuses the secret, it closes the connection and amqplib's promise never settles.
      return new Promise((resolve, reject) => {
        model.once('close', reject);
        model
          .updateSecret(Buffer.from(secret), 'renewal')
          .then(resolve, reject)
          .finally(() => model.off('close', reject));
      });
    },
    close(): Promise<void> {
      batch.flush();
      return model.close();
    },
  };
};

/**
 * Removes OpenTelemetry's wrapper from `consume`; we trace calls ourselves. The wrapper holds each delivery until that
 * same object is acked, and marks the delivery's span as failed after a minute or when the channel closes.
 */
function consumeUntraced(channel: amqplib.Channel): void {
  type Wrapped = amqplib.Channel['consume'] & { __original?: Wrapped };
  for (let each: Wrapped | undefined = channel.consume; each; each = each.__original) channel.consume = each;
}

function toDelivery({ content, fields, properties }: amqplib.Message): Delivery {
  const delivery = {
    body: content,
    contentType: properties.contentType,
    contentEncoding: properties.contentEncoding,
    correlationId: properties.correlationId,
    replyTo: properties.replyTo,
    expiration: properties.expiration,
    headers: properties.headers,
    properties,
    tag: fields.deliveryTag,
    redelivered: fields.redelivered,
    routingKey: fields.routingKey,
    replyToProblem: isMalformedDirectAddress(properties.replyTo)
      ? 'its direct reply-to address is malformed'
      : undefined,
  };
  const { binary } = properties as { binary?: BinaryProperties };
  return binary
    ? { ...delivery, ...binary, replyToProblem: binary.replyToProblem ?? delivery.replyToProblem }
    : delivery;
}

class AmqpChannel implements Channel {
  open = true;
  #error: BrokerError | undefined;
  #prefetch = 0;
  /** The correlation ids of unroutable messages, kept from their `basic.return` until their publisher confirm. */
  readonly #returned = new Set<string | undefined>();

  constructor(
    private readonly channel: amqplib.Channel,
    private readonly publishFrames: Publish,
    readonly writeNow: () => void,
    /** The negotiated `frame_max`. The broker closes the whole connection if it receives a larger frame. */
    private readonly frameMax: number,
    private readonly onClosing: () => void,
    { onClose, onDrain = ignore }: ChannelOptions,
  ) {
    channel.on('error', (error) => {
      this.#error = new BrokerError(Number((error as { code?: number }).code), error.message);
    });
    // This must run before amqplib's own listener, which reports every unconfirmed message as nacked.
    channel.prependListener('close', () => {
      this.open = false;
    });
    // `onClose` is deferred, so that a lost connection is reported before the closing of its channels.
    channel.on('close', () => inMicrotask(() => onClose?.(this.#error)));
    channel.on('drain', onDrain);
    channel.on('return', (message) => this.#returned.add(toDelivery(message).correlationId));
  }

  /** Rethrows an operation's error, or the broker's reason for closing the channel if the broker gave a reason. */
  readonly #explain = (error: unknown): never => {
    throw this.#error ?? error;
  };

  async declareQueue(queue: string, { exclusive = false, arguments: args }: QueueOptions): Promise<void> {
    if (EMPTY_DECLARE_FRAME + Buffer.byteLength(queue) + tableSize(args) > this.frameMax) {
      const problem = `the queue's arguments are larger than the connection's frame_max (${this.frameMax})`;
      throw new BrokerError(PRECONDITION_FAILED, problem);
    }
    await this.channel.assertQueue(queue, { exclusive, durable: !exclusive, arguments: args }).catch(this.#explain);
  }

  async count(queue: string): Promise<Counts> {
    const { consumerCount, messageCount } = await this.channel.checkQueue(queue).catch(this.#explain);
    return { consumers: consumerCount, messages: messageCount };
  }

  async deleteQueue(queue: string): Promise<void> {
    await this.channel.deleteQueue(queue).catch(this.#explain);
  }

  async declareExchange(exchange: string, type: ExchangeType): Promise<void> {
    await this.channel.assertExchange(exchange, type).catch(this.#explain);
  }

  async bind(queue: string, exchange: string, routingKey: string): Promise<void> {
    await this.channel.bindQueue(queue, exchange, routingKey).catch(this.#explain);
  }

  async consume(
    queue: string,
    { prefetch, noAck, priority }: ConsumeOptions,
    receive: (delivery: Delivery) => void,
  ): Promise<() => Promise<void>> {
    const onMessage = (message: amqplib.Message | null): void => {
      if (message) receive(toDelivery(message));
      else {
        // The broker cancelled the consumer. Close the channel, so that its owner recovers as from any lost channel.
        this.#error = new BrokerError(
          NOT_FOUND,
          `the broker cancelled the consumer of ${JSON.stringify(queue)}, as it does after a consumer timeout and when a queue is deleted or loses its node`,
        );
        void this.close();
      }
    };
    const first = this.#prefetch;
    if (prefetch) await this.#setPrefetch(prefetch);
    const { consumerTag } = await this.channel.consume(queue, onMessage, { noAck, priority }).catch(this.#explain);
    // LavinMQ applies a new prefetch to the channel's earlier consumers too, so restore the first consumer's prefetch.
    if (first && first !== this.#prefetch) await this.#setPrefetch(first);
    return async () => void (await this.channel.cancel(consumerTag).catch(this.#explain));
  }

  publish(exchange: string, routingKey: string, message: Outgoing, confirm?: (result: Confirmation) => void): boolean {
    const { correlationId } = message;
    const onConfirm =
      confirm &&
      ((nack: unknown): void => {
        const returned = this.#returned.size > 0 && this.#returned.delete(correlationId);
        if (this.open) confirm(nack ? 'rejected' : returned ? 'unroutable' : 'routed');
      });
    return this.publishFrames(exchange, routingKey, message, onConfirm);
  }

  ack(tag: number, multiple: boolean): void {
    try {
      this.channel.ack({ fields: { deliveryTag: tag } } as amqplib.Message, multiple);
    } catch {
      // The channel is closed, so the broker has already taken the message back.
    }
  }

  reject(tag: number): void {
    try {
      this.channel.reject({ fields: { deliveryTag: tag } } as amqplib.Message, false);
    } catch {
      // The channel is closed, so the broker has already taken the message back.
    }
  }

  #setPrefetch(prefetch: number): Promise<void> {
    this.#prefetch = prefetch;
    return this.sync();
  }

  async sync(): Promise<void> {
    // `basic.qos` needs no permission. It resends the current prefetch, which a starting consumer may be about to use.
    await this.channel.prefetch(this.#prefetch).catch(this.#explain);
  }

  async close(): Promise<void> {
    this.open = false;
    this.onClosing();
    await this.channel.close().catch(ignore);
  }
}
