import { ignore, within } from '../base/time.js';
import { ANSWER_TIMEOUT, inTime } from './in-time.js';
import type { Link } from './link.js';
import { BrokerError, type Channel, type Counts, INTERNAL_ERROR, NOT_FOUND, PRECONDITION_FAILED } from './transport.js';

// RabbitMQ 4 truncates the error text of a refusal to 255 characters, but AMQP allows only 255 bytes. If the text is
// still too long, the broker closes the whole connection. The text quotes the name of the queue or exchange, so an
// operation that may be refused runs on a separate connection if that name is long and not ASCII.

/** A name of this many bytes fits in a refusal's error text, because the rest of the text takes up to about 175. */
const SAFE_NAME_BYTES = 80;

const isUnsafe = (name: string): boolean => Buffer.byteLength(name) > Math.max(name.length, SAFE_NAME_BYTES);

type Operation<Result> = (channel: Channel) => Promise<Result>;

/** Runs a passive declare, which the broker refuses if the queue is missing. */
export function inspecting<Result>(
  link: Link,
  queue: string,
  ask: Operation<Result>,
  timeout: number,
): Promise<Result> {
  if (!isUnsafe(queue)) return link.withChannel(ask, timeout);
  return onOwnConnection(link, ask, timeout, new BrokerError(NOT_FOUND, `no queue ${JSON.stringify(queue)}`));
}

/** Asks for a queue's counts, and rejects if the broker refuses or does not answer in time. */
export const countQueue = (link: Link, queue: string): Promise<Counts> =>
  inspecting(link, queue, (channel) => channel.count(queue), ANSWER_TIMEOUT);

/** Runs a declaration, which the broker refuses if the queue or exchange exists with other arguments. */
export function declaring(link: Link, name: string, declare: Operation<void>, timeout?: number): Promise<void> {
  if (!isUnsafe(name)) return link.withChannel(declare, timeout);
  const refusal = new BrokerError(PRECONDITION_FAILED, `inequivalent arg, probably, for ${JSON.stringify(name)}`);
  return onOwnConnection(link, declare, timeout, refusal);
}

/** Runs the operation on a new connection. Rejects with `refusal` if the broker closes it with INTERNAL_ERROR. */
async function onOwnConnection<Result>(
  link: Link,
  operation: Operation<Result>,
  timeout: number | undefined,
  refusal: BrokerError,
): Promise<Result> {
  if (!link.connection) throw new Error(link.problem);
  const { heartbeat, connectTimeout } = link.dialer;
  const abort = new AbortController();
  let closedWith: unknown;
  const onClose = (error: Error & { code?: unknown }): void => {
    closedWith ??= error.code;
  };
  const connecting = link.dialer.dialAgain({ heartbeat, signal: abort.signal, onClose, onBlocked: ignore });
  try {
    if (!(await within(connectTimeout, connecting))) abort.abort();
    const work = (await connecting).openChannel().then(operation);
    return await (timeout ? inTime(link, work, timeout) : work);
  } catch (error) {
    throw closedWith === INTERNAL_ERROR ? refusal : error;
  } finally {
    const closing = connecting.then((connection) => connection.close());
    void within(connectTimeout, closing).then(() => abort.abort());
  }
}
