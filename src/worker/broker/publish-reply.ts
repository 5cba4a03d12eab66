import { type Logger, messageOf } from '../../base/log.js';
import type { Channel, Confirmation, Delivery } from '../../transport/transport.js';
import { Failure } from '../../wire/errors.js';
import { type Message, REPLY, REQUEST_ID } from '../../wire/message.js';
import { encodeFailure, INTERNAL } from '../../wire/reply.js';
import { isShortString } from '../../wire/target.js';
import type { Job } from '../job.js';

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
  channel: Pick<Channel, 'publish'>,
  { job, replyTo, reply }: OutgoingReply,
  logger: Logger,
  confirm?: (result: Confirmation) => void,
): boolean {
  if (job.request.replyToProblem) {
    logUnsent(logger, job, job.request.replyToProblem);
    return false;
  }
  try {
    channel.publish('', replyTo, withBinaryIds(job.request, reply), confirm);
    return true;
  } catch (cause) {
    logUnsent(logger, job, cause instanceof Failure ? cause.message : messageOf(cause));
    try {
      channel.publish('', replyTo, withBinaryIds(job.request, failureInPlaceOf(job, reply, cause)), confirm);
      return true;
    } catch {
      // Even the failure cannot be published, so the reply address is at fault and the caller cannot be told.
      return false;
    }
  }
}

function logUnsent(logger: Logger, { queue, logFields }: Job, reason: string): void {
  logger.error(logFields, `A reply on ${JSON.stringify(queue)} cannot be sent: ${reason}`);
}

/** Echoes a binary correlation id or request id byte for byte. A request id that the handler set is left alone. */
function withBinaryIds({ binaryId, binaryRequestId, headers }: Delivery, reply: Message): Message {
  const given = headers?.[REQUEST_ID];
  const requestId = Buffer.isBuffer(given) && given.length <= 255 ? given : binaryRequestId;
  if (!binaryId && !requestId) return reply;
  const echoes = requestId && (reply.headers?.[REQUEST_ID] ?? given) === given;
  return { ...reply, binaryId, headers: echoes ? { ...reply.headers, [REQUEST_ID]: requestId } : reply.headers };
}

function failureInPlaceOf(job: Job, { correlationId, persistent, headers }: Message, cause: unknown): Message {
  const failure = encodeFailure(
    cause instanceof Failure && cause.code === 'TOO_LARGE'
      ? { status: 500, code: 'REPLY_TOO_LARGE', message: `The reply cannot be sent: ${cause.message}` }
      : INTERNAL,
  );
  const message = job.source.dialect?.wrapReply(failure) ?? failure;
  const kept = { ...message.headers };
  for (const name of [REPLY.from, REPLY.late]) if (headers?.[name] !== undefined) kept[name] = headers[name];
  const requestId = job.request.headers?.[REQUEST_ID];
  if (isShortString(requestId)) kept[REQUEST_ID] = requestId;
  return { ...message, correlationId, persistent, headers: kept };
}
