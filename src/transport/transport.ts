import type { LookupFunction } from 'node:net';
import type { ConnectionOptions as TlsOptions } from 'node:tls';
import { brand } from '../base/copies.js';
import type { ByteString, Message } from '../wire/message.js';

// The part of AMQP that a transport provides. Everything above it, recovery included, is shared by both transports.

export type Connect = (url: URL, options: ConnectOptions) => Promise<Connection>;

export interface ConnectOptions {
  name: string;
  heartbeat: number;
  tls?: TlsOptions;
  lookup?: LookupFunction;
  /** Replaces the URL's user and password. */
  login?: { username: string; password: string };
  /** Destroys the connection, at any stage. */
  signal: AbortSignal;
  onClose(error: Error): void;
  /** The broker stopped reading (with its reason) or started again (without). */
  onBlocked(reason: string | undefined): void;
}

export interface Connection {
  /** The heartbeat that was agreed with the broker, in seconds. */
  readonly heartbeat?: number;
  readonly brokerVersion?: string;
  openChannel(options?: ChannelOptions): Promise<Channel>;
  /** The broker refuses a secret by closing the connection. The embedded bus has no logins. */
  updateSecret?(secret: string): Promise<void>;
  close(): Promise<void>;
}

export interface ChannelOptions {
  confirms?: boolean;
  /** Has an error when the broker closed this channel alone, or cancelled its consumer. */
  onClose?(error?: BrokerError): void;
  onDrain?(): void;
  /** The channel is closed after one operation, so others may wait for it when the connection has none left. */
  temporary?: boolean;
  /** Called when the connection has no channel left. */
  closeIfIdle?(): void;
}

export type Confirmation = 'routed' | 'unroutable' | 'rejected';
export type ExchangeType = 'direct' | 'fanout' | 'topic';

export interface QueueOptions {
  /** Lives as long as the connection. Every other queue is durable, as RabbitMQ 4.3 demands. */
  exclusive?: boolean;
  arguments?: Record<string, unknown>;
}

/** A queue's consumers, and the messages that wait for one. */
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
  /** The properties as they came, for making a copy. */
  properties?: ForeignProperties & { priority?: number; deliveryMode?: number };
  tag: number;
  redelivered: boolean;
  routingKey?: string;
  /** The `X-Request-ID` header, if it is a string that is not UTF-8. */
  binaryRequestId?: ByteString;
  /** Why nothing may be published to the reply address, if that is so. */
  replyToProblem?: string;
}

/** An operation that the broker refuses closes the channel. `publish` and `ack` do nothing on a closed one. */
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
   * False means "sent, now wait for `onDrain`". `confirm` is never called if the channel closes first.
   * Throws, having sent nothing, if the message cannot be encoded; a `TOO_LARGE` Failure if its headers exceed a frame.
   */
  publish(exchange: string, routingKey: string, message: Outgoing, confirm?: (result: Confirmation) => void): boolean;
  /** Writes what has been published to the socket now, and not at the end of the event loop's next turn. */
  writeNow?(): void;
  ack(tag: number, multiple: boolean): void;
  /** The queue dead-letters the message, or drops it if it has no exchange for that. */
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

// Copies of this package share bridges and the embedded bus, and so their errors.
brand({ BrokerError, UnansweredError });

/** RabbitMQ also answers NOT_FOUND for a queue that exists, if its node is down or its process has stopped. */
export const isQueueDown = (error: unknown): boolean =>
  isBrokerError(error, NOT_FOUND) && !/\bno (queue|exchange) ['"]/.test(error.message);

export const isBrokerError = (error: unknown, ...codes: number[]): error is BrokerError =>
  error instanceof BrokerError && codes.includes(error.code);
