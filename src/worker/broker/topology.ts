import { SETUP_TIMEOUT } from '../../transport/in-time.js';
import type { Link } from '../../transport/link.js';
import type { BusQueueOptions } from '../../transport/memory/arguments.js';
import { declaring } from '../../transport/refusable.js';
import {
  ACCESS_REFUSED,
  BrokerError,
  type Channel,
  isBrokerError,
  PRECONDITION_FAILED,
} from '../../transport/transport.js';
import type { Route } from '../../wire/route.js';
import { nameRule } from '../../wire/target.js';
import type { Binding, HandlerOptions } from '../options.js';

/** A handler's queue, and the routes to it. */
export interface Topology {
  queue: string;
  declare: boolean;
  /** Only stashbridge consumes the queue, so bridges may send it packs. */
  pack: boolean;
  arguments: Record<string, unknown>;
  bindings: Binding[];
  /** The broker's error messages for the latest refused declarations. They explain a missing queue or exchange. */
  refusals: string[];
}

export const defaultQueueOf = ({ exchange, routingKey }: Route): string =>
  [exchange.replace(/^amq\./, 'amq-'), routingKey].filter(Boolean).join('.');

export function topologyOf(route: Route, options: HandlerOptions): Topology {
  const { exchange, routingKey } = route;
  if (!exchange && options.queue)
    throw new TypeError('handle: option "queue" needs an { exchange, routingKey } target');
  const queue = options.queue ?? defaultQueueOf(route);
  if (!nameRule.test(queue) || (queue.startsWith('amq.') && options.declare !== false)) {
    throw new TypeError(
      `handle: the queue must have ${nameRule.expected}, not starting with "amq."; see option "queue"`,
    );
  }
  const own = exchange ? [{ exchange, routingKey, type: options.exchangeType }] : [];
  return {
    queue,
    declare: options.declare ?? true,
    pack: options.pack ?? false,
    arguments: {
      ...(options.queueType && { 'x-queue-type': options.queueType }),
      ...(options.maxLength != null && { 'x-max-length': options.maxLength, 'x-overflow': 'reject-publish' }),
      ...(options.maxPriority && { 'x-max-priority': options.maxPriority }),
      ...options.queueArguments,
    },
    bindings: [...own, ...(options.bindings ?? [])],
    refusals: [],
  };
}

export async function declare(link: Link, channel: Channel, topology: Topology): Promise<void> {
  if (!topology.declare) return;
  const { queue } = topology;
  topology.refusals = [];
  const hasSettings = Object.keys(topology.arguments).length > 0;
  const warn = (text: string): void => link.warnOnce({ queue }, `Queue ${JSON.stringify(queue)}: ${text}`);
  const options: BusQueueOptions = { arguments: topology.arguments, warn };
  await ensure(link, topology, queue, hasSettings, (temporary) => temporary.declareQueue(queue, options)).catch(
    (error) => {
      throw explainPriorityError(error, topology);
    },
  );
  for (const { exchange, routingKey, type } of topology.bindings) {
    await ensure(link, topology, exchange, type != null, (temporary) =>
      temporary.declareExchange(exchange, type ?? 'topic'),
    );
    await channel.bind(queue, exchange, routingKey ?? '');
  }
}

/** Rewords the broker's refusal of `x-max-priority` on a quorum queue in terms of the handler's options. */
function explainPriorityError(error: unknown, topology: Topology): unknown {
  if (!isBrokerError(error, PRECONDITION_FAILED) || !/invalid arg 'x-max-priority'/.test(error.message)) return error;
  const type = topology.arguments['x-queue-type'];
  if (type ? type !== 'quorum' : !error.message.includes('rabbit_quorum_queue')) return error;
  const reason = type ? 'this is a quorum queue' : "the broker's default queue type is quorum";
  const advice = "set queueType: 'classic' or leave out maxPriority";
  return new BrokerError(
    error.code,
    `maxPriority (x-max-priority) needs a classic queue, but ${reason}; ${advice} (${error.message})`,
  );
}

/**
 * Declares a queue or an exchange. If it exists with other settings, it is used as it is, unless `strict` says that the
 * handler asked for particular settings. Likewise, a broker user without permission to declare goes on, because the
 * queue or exchange may exist anyway. If it does not, the bind or consume fails.
 */
async function ensure(
  link: Link,
  topology: Topology,
  name: string,
  strict: boolean,
  declaration: (channel: Channel) => Promise<void>,
): Promise<void> {
  try {
    await declaring(link, name, declaration, SETUP_TIMEOUT);
  } catch (error) {
    if (strict || !isBrokerError(error, ACCESS_REFUSED, PRECONDITION_FAILED)) throw error;
    topology.refusals.push(error.message);
  }
}
