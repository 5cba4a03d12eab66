import { isRecord } from '../../base/options.js';
import type { Message } from '../../wire/message.js';

export type DeathReason = 'expired' | 'maxlen' | 'delivery_limit' | 'rejected';

/** A message, and where it was published to. */
export interface Published {
  message: Message;
  exchange: string;
  routingKey: string;
}

function deathsOf({ headers }: Message): Record<string, unknown>[] {
  const deaths = headers?.['x-death'];
  return Array.isArray(deaths) ? deaths.filter(isRecord) : [];
}

/** The message as RabbitMQ dead-letters it: without its expiration, and with its history in the headers. */
export function toDeadLetter(
  { message, exchange, routingKey }: Published,
  queue: string,
  reason: DeathReason,
): Message {
  const { expiration, ...rest } = message;
  const deaths = deathsOf(message);
  const earlier = deaths.find((death) => death.queue === queue && death.reason === reason);
  const death = {
    reason,
    queue,
    time: { '!': 'timestamp', value: Math.floor(Date.now() / 1000) },
    exchange,
    'routing-keys': [routingKey],
    ...(expiration !== undefined && { 'original-expiration': expiration }),
    // If this queue has dead-lettered the message for this reason before, keep that entry's details and count up.
    ...earlier,
    count: Number(earlier?.count ?? 0) + 1,
  };
  const headers = {
    'x-first-death-exchange': exchange,
    'x-first-death-queue': queue,
    'x-first-death-reason': reason,
    ...message.headers,
    'x-death': [death, ...deaths.filter((each) => each !== earlier)],
  };
  return { ...rest, headers };
}

/**
 * Detects a dead-letter cycle. RabbitMQ drops a message that would be dead-lettered into a queue that has already
 * dead-lettered it, unless a consumer has rejected the message on the way.
 */
export const hasDiedIn = (message: Message, queue: string): boolean =>
  deathsOf(message).some((death) => death.queue === queue) &&
  !deathsOf(message).some((death) => death.reason === 'rejected');
