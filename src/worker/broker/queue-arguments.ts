import type { Link } from '../../transport/link.js';
import type { QueueArguments } from '../../transport/memory/arguments.js';
import { countQueue, declaring } from '../../transport/refusable.js';
import { ACCESS_REFUSED, isBrokerError, PRECONDITION_FAILED } from '../../transport/transport.js';
import type { Topology } from './topology.js';

const DIFFERENCE = /inequivalent arg '([\w-]+)'.* but current is (?:none|(?:the value )?'([^']*)')/s;

/**
 * Declares a queue, and resolves to the arguments that it really has, which differ from `wanted` if it existed already.
 * AMQP cannot read a queue's arguments, but each refused declaration names one that differs, with its value. Resolves to
 * `undefined` if a refusal cannot be understood.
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
 * The arguments of a handler's queue, whoever declared it, without those that a policy adds. If the broker does not
 * reveal them, they are taken to be the handler's own. Never rejects.
 */
export function argumentsOf(link: Link, topology: Topology): Promise<QueueArguments> {
  const { queue, declare, arguments: own } = topology;
  if (declare && 'x-queue-type' in own) return Promise.resolve(own);
  const entry = known.get(topology);
  if (entry?.reconnects === link.reconnects) return entry.args;
  // The passive declare keeps a queue that has been deleted from being declared with guessed arguments.
  const args = countQueue(link, queue)
    .then(() => declareOrAdopt(link, queue, { 'x-queue-type': 'classic', ...own }))
    .catch((error) => void (isBrokerError(error, ACCESS_REFUSED) || known.delete(topology)))
    .then((found) => found ?? own);
  known.set(topology, { reconnects: link.reconnects, args });
  return args;
}
