import type { Link } from '../../transport/link.js';
import type { QueueArguments } from '../../transport/memory/arguments.js';
import { countQueue, declaring } from '../../transport/refusable.js';
import { ACCESS_REFUSED, isBrokerError, PRECONDITION_FAILED } from '../../transport/transport.js';
import type { Topology } from './topology.js';

const DIFFERENCE = /inequivalent arg '([\w-]+)'.* but current is (?:none|(?:the value )?'([^']*)')/s;

/**
 * Declares a queue and resolves to its actual arguments, which may differ from `wanted` if the queue already existed.
 * AMQP cannot read a queue's arguments, but each refused declaration names one differing argument and its value.
 * Resolves to `undefined` if a refusal cannot be parsed.
 */
export async function declareOrAdopt(
  link: Link,
  name: string,
  wanted: QueueArguments,
): Promise<QueueArguments | undefined> {
  const args = { ...wanted };
  const learned = new Set<string>();
  for (;;) {
    try {
      await declaring(link, name, (channel) => channel.declareQueue(name, { arguments: args }));
      return args;
    } catch (error) {
      if (!isBrokerError(error, PRECONDITION_FAILED) || !error.message.includes('inequivalent arg')) throw error;
      const [, key, value] = DIFFERENCE.exec(error.message) ?? [];
      if (!key || learned.has(key)) return undefined;
      learned.add(key);
      if (value === undefined) delete args[key];
      else args[key] = /^(-?\d+|true|false)$/.test(value) ? JSON.parse(value) : value;
    }
  }
}

const known = new WeakMap<Topology, { reconnects: number; args: Promise<QueueArguments> }>();

/**
 * Resolves to the arguments of a handler's queue, whoever declared the queue, leaving out what a policy adds. If the
 * broker does not reveal them, resolves to the arguments in the handler's options. Never rejects.
 */
export function argumentsOf(link: Link, topology: Topology): Promise<QueueArguments> {
  const { queue, declare, arguments: own } = topology;
  if (declare && 'x-queue-type' in own) return Promise.resolve(own);
  const entry = known.get(topology);
  if (entry?.reconnects === link.reconnects) return entry.args;
  // Do a passive declare first, so that a deleted queue is not recreated with guessed arguments.
  const args = countQueue(link, queue)
    .then(() => declareOrAdopt(link, queue, { 'x-queue-type': 'classic', ...own }))
    .catch((error) => void (isBrokerError(error, ACCESS_REFUSED) || known.delete(topology)))
    .then((found) => found ?? own);
  known.set(topology, { reconnects: link.reconnects, args });
  return args;
}
