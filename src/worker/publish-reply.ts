import { type Logger, messageOf } from '../base/log.js';
import type { Channel, Confirmation } from '../transport/transport.js';
import { Failure } from '../wire/errors.js';
import { type Message, REPLY } from '../wire/message.js';
import { encodeFailure } from '../wire/reply.js';
import { isShortString } from '../wire/target.js';
import { INTERNAL } from './answer.js';
import type { Job } from './job.js';

const REQUEST_ID = 'X-Request-ID';

export interface OutgoingReply {
  job: Job;
  replyTo: string;
  reply: Message;
}

/**
 * Publishes a reply or, if it cannot be sent, logs why and publishes a failure in its place.
 * Never throws, so the request is acked either way. Returns false if nothing was sent.
 */
export function publishReply(
  channel: Channel,
  { job, replyTo, reply }: OutgoingReply,
  logger: Logger,
  confirm?: (result: Confirmation) => void,
): boolean {
  try {
    channel.publish('', replyTo, reply, confirm);
    return true;
  } catch (cause) {
    const { queue, request } = job;
    const message = `A reply on ${JSON.stringify(queue)} cannot be sent: ${messageOf(cause)}`;
    logger.error({ queue, correlationId: request.correlationId }, message);
    try {
      channel.publish('', replyTo, failureInPlaceOf(job, reply, cause), confirm);
      return true;
    } catch {
      // The address itself is at fault, so the caller cannot be told.
      return false;
    }
  }
}

function failureInPlaceOf(job: Job, { correlationId, persistent, headers }: Message, cause: unknown): Message {
  const failure = encodeFailure(
    cause instanceof Failure && cause.code === 'TOO_LARGE'
      ? { status: 500, code: 'REPLY_TOO_LARGE', message: `The reply cannot be sent: ${cause.message}` }
      : INTERNAL,
  );
  const message = job.dialect?.(failure) ?? failure;
  const kept = { ...message.headers };
  for (const name of [REPLY.from, REPLY.late]) if (headers?.[name] !== undefined) kept[name] = headers[name];
  const requestId = job.request.headers?.[REQUEST_ID];
  if (isShortString(requestId)) kept[REQUEST_ID] = requestId;
  return { ...message, correlationId, persistent, headers: kept };
}
