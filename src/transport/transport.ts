import type { LookupFunction } from 'node:net';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { brand } from '../base/copies.js';
import type { ByteString, Message } from '../wire/message.js';

// The AMQP operations that both transports, RabbitMQ and the embedded bus, provide. Recovery is built on top of them.

export type Connect = (url: URL, options: ConnectOptions) => Promise<Connection>;

export interface ConnectOptions {
  name: string;
  heartbeat: number;
  tls?: TlsOptions;
  lookup?: LookupFunction;
  /** Replaces the URL's user and password. */
  login?: { username: string; password: string };
  /** Aborting this signal destroys the connection, whether it is open or still being opened. */
  signal: AbortSignal;
  onClose(error: Error): void;
  /** Called with the broker's reason when it blocks publishers, and with `undefined` when it unblocks them. */
  onBlocked(reason: string | undefined): void;
}

export interface Connection {
  /** The heartbeat that was agreed with the broker, in seconds. */
  readonly heartbeat?: number;
  readonly brokerVersion?: string;
  openChannel(options?: ChannelOptions): Promise<Channel>;
  /** Renews the password or token. The broker closes the connection if it refuses. The embedded bus has no logins. */
  updateSecret?(secret: string): Promise<void>;
  close(): Promise<void>;
}

export interface ChannelOptions {
  confirms?: boolean;
  /** Gets an error if the broker closed only this channel, or cancelled the channel's consumer. */
  onClose?(error?: BrokerError): void;
  onDrain?(): void;
  /** The channel will close after one operation, so at `channel_max` a new channel may wait for its slot. */
  temporary?: boolean;
  /** Called when the connection has reached `channel_max`, so that the owner can close this channel if it is idle. */
  closeIfIdle?(): void;
}

export type Confirmation = 'routed' | 'unroutable' | 'rejected';
export type ExchangeType = 'direct' | 'fanout' | 'topic';

export interface QueueOptions {
  /** An exclusive queue is deleted with its connection. Every other queue is durable, as RabbitMQ 4.3 demands. */
  exclusive?: boolean;
  arguments?: Record<string, unknown>;
}

/** How many consumers a queue has, and how many of its messages are ready for delivery. */
export type Counts = { consumers: number; messages: number };

export interface ConsumeOptions {
  prefetch?: number;
  noAck?: boolean;
  priority?: number;
}

/** The properties that we never set ourselves, and that a copy of someone else's message has to keep. */
export interface ForeignProperties {
  contentEncoding?: string;
  messageId?: string;
  timestamp?: number;
  type?: string;
  appId?: string;
}

export interface Outgoing extends Message {
  foreign?: ForeignProperties;
}

export interface Delivery extends Message {
  /** The AMQP properties as they were received, which `copyOf` needs in order to republish the message. */
  properties?: ForeignProperties & { priority?: number; deliveryMode?: number };
  tag: number;
  redelivered: boolean;
  routingKey?: string;
  /** The `X-Request-ID` header, if it is a string that is not UTF-8. */
  binaryRequestId?: ByteString;
  /** Set if no reply may be published to `replyTo`, and gives the reason. */
  replyToProblem?: string;
}

/** If the broker refuses an operation, the channel closes. `publish` and `ack` do nothing on a closed channel. */
export interface Channel {
  readonly open: boolean;
  declareQueue(queue: string, options: QueueOptions): Promise<void>;
  count(queue: string): Promise<Counts>;
  deleteQueue(queue: string): Promise<void>;
  declareExchange(exchange: string, type: ExchangeType): Promise<void>;
  bind(queue: string, exchange: string, routingKey: string): Promise<void>;
  /** Resolves to the function that stops the consumer. `receive` must not throw. */
  consume(queue: string, options: ConsumeOptions, receive: (delivery: Delivery) => void): Promise<() => Promise<void>>;
  /**
   * Returns false if the caller should wait for `onDrain` before publishing more; this message is still sent. `confirm`
   * gets the publisher confirm, and is never called if the channel closes first. If the message cannot be encoded, this
   * sends nothing and throws. Headers that exceed a frame throw a `TOO_LARGE` Failure.
   */
  publish(exchange: string, routingKey: string, message: Outgoing, confirm?: (result: Confirmation) => void): boolean;
  /** Writes the buffered frames to the socket now, without waiting for the next event-loop tick. */
  writeNow?(): void;
  ack(tag: number, multiple: boolean): void;
  /** Rejects without requeue: the queue dead-letters the message, or drops it if there is no dead-letter exchange. */
  reject(tag: number): void;
  /** Resolves once the broker has dealt with everything sent before. */
  sync(): Promise<void>;
  /** Never rejects. */
  close(): Promise<void>;
}

export const DIRECT_REPLY_TO = 'amq.rabbitmq.reply-to';

export const ACCESS_REFUSED = 403;
export const NOT_FOUND = 404;
export const PRECONDITION_FAILED = 406;
export const NOT_ALLOWED = 530;
export const INTERNAL_ERROR = 541;

/** The broker refused an operation. `code` is the AMQP reply code. */
export class BrokerError extends Error {
  override readonly name = 'BrokerError';

  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

/** The broker left an operation unanswered while it answered others. The operation may still take effect. */
export class UnansweredError extends Error {
  override readonly name = 'UnansweredError';

  constructor(timeout: number) {
    super(`the broker did not answer within ${timeout} ms; its cluster may have lost a node or its majority`);
  }
}

// Copies of this package in one process share bridges and the embedded bus, so `instanceof` must work across copies.
brand({ BrokerError, UnansweredError });

/** RabbitMQ also answers NOT_FOUND for a queue that exists, if its node is down or its process has stopped. */
export const isQueueDown = (error: unknown): boolean =>
  isBrokerError(error, NOT_FOUND) && !/\bno (queue|exchange) ['"]/.test(error.message);

export const isBrokerError = (error: unknown, ...codes: number[]): error is BrokerError =>
  error instanceof BrokerError && codes.includes(error.code);
