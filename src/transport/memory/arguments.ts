import type { QueueOptions } from '../transport.js';

export type QueueArguments = Record<string, unknown>;

export interface BusQueueOptions extends QueueOptions {
  /** Called with a warning for each argument that the embedded bus treats differently from RabbitMQ. */
  warn?(message: string): void;
}

/** What a queue's arguments mean to the embedded bus. A limit that is not set is `Infinity`. */
export interface QueueSettings {
  quorum: boolean;
  maxLength: number;
  maxBytes: number;
  overflow: unknown;
  maxPriority: number;
  messageTtl: number;
  expires: number;
  deliveryLimit: number;
  singleActiveConsumer: boolean;
  deadLetterExchange: string | undefined;
  deadLetterRoutingKey: string | undefined;
}

/** A quorum queue's default delivery limit since RabbitMQ 4.0. A negative `x-delivery-limit` means no limit. */
export const DEFAULT_DELIVERY_LIMIT = 20;

const isCount = (value: unknown): value is number => Number.isInteger(value) && Number(value) >= 0;
const isText = (value: unknown): value is string => typeof value === 'string';

/** The queue arguments that the embedded bus implements, each with a test for the values that it supports. */
const MODELLED = new Map<string, (value: unknown, args: QueueArguments) => boolean>([
  ['x-queue-type', (value) => value === 'classic' || value === 'quorum'],
  ['x-max-length', isCount],
  ['x-max-length-bytes', isCount],
  [
    'x-overflow',
    (value, args) =>
      value === 'drop-head' || value === 'reject-publish' || (value === 'reject-publish-dlx' && !isQuorum(args)),
  ],
  ['x-max-priority', (value) => isCount(value) && value <= 255],
  ['x-message-ttl', isCount],
  ['x-expires', (value) => isCount(value) && value > 0],
  ['x-delivery-limit', (value, args) => Number.isInteger(value) && isQuorum(args)],
  ['x-single-active-consumer', (value) => typeof value === 'boolean'],
  ['x-dead-letter-exchange', isText],
  ['x-dead-letter-routing-key', (value, args) => isText(value) && isText(args['x-dead-letter-exchange'])],
]);

export const isQuorum = (args: QueueArguments): boolean => args['x-queue-type'] === 'quorum';

export function settingsOf(args: QueueArguments): QueueSettings {
  const modelled = <Value>(name: string): Value | undefined =>
    MODELLED.get(name)?.(args[name], args) ? (args[name] as Value) : undefined;
  const quorum = isQuorum(args);
  const deliveryLimit = modelled<number>('x-delivery-limit') ?? DEFAULT_DELIVERY_LIMIT;
  return {
    quorum,
    maxLength: Number(args['x-max-length'] ?? Infinity),
    maxBytes: modelled('x-max-length-bytes') ?? Infinity,
    overflow: modelled('x-overflow') ?? 'drop-head',
    maxPriority: Number(args['x-max-priority'] ?? 0),
    messageTtl: modelled('x-message-ttl') ?? Infinity,
    expires: modelled('x-expires') ?? Infinity,
    deliveryLimit: quorum && deliveryLimit >= 0 ? deliveryLimit : Infinity,
    singleActiveConsumer: modelled('x-single-active-consumer') ?? false,
    deadLetterExchange: modelled('x-dead-letter-exchange'),
    deadLetterRoutingKey: modelled('x-dead-letter-routing-key'),
  };
}

/** One sentence for each argument that the bus accepts but does not treat as RabbitMQ does. */
export function differencesFromRabbit(args: QueueArguments): string[] {
  return Object.entries(args).flatMap(([name, value]) => {
    if (value === undefined) return [];
    const quoted = JSON.stringify(name);
    const isModelled = MODELLED.get(name);
    if (!isModelled) return `the embedded bus does not model the argument ${quoted}, and ignores it`;
    if (name === 'x-max-priority' && isQuorum(args)) {
      return `RabbitMQ refuses maxPriority (${quoted}) on a quorum queue, though the embedded bus accepts it`;
    }
    if (isModelled(value, args)) return [];
    return `the embedded bus does not model this use of the argument ${quoted}, and RabbitMQ may refuse it`;
  });
}
