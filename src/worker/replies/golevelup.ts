import { DIRECT_REPLY_TO } from '../../transport/transport.js';
import { withoutBom } from '../../wire/encodings.js';
import { type Message, REQUEST_ID } from '../../wire/message.js';
import { isShortString } from '../../wire/target.js';

// Makes replies readable by callers that use @golevelup/nestjs-rabbitmq.

/** golevelup accepts a reply only if it echoes the request's request-id header. */
export function echoRequestId(request: Message, reply: Message): void {
  const requestId = request.headers?.[REQUEST_ID];
  if (isShortString(requestId)) reply.headers = { [REQUEST_ID]: requestId, ...reply.headers };
}

/**
 * Whether the caller sent JSON without a content type, as golevelup does, and so parses any reply as JSON. A body such
 * as `30` could be JSON or text. It counts as JSON with direct reply-to, which golevelup uses and RabbitMQ's RPC
 * tutorial does not.
 */
export function speaksBareJson({ contentType, replyTo, body: bytes }: Message, body: unknown): boolean {
  if (contentType || body === undefined || Buffer.isBuffer(body)) return false;
  if (typeof body === 'string') return body !== withoutBom(bytes).toString();
  return typeof body === 'object' || replyTo?.startsWith(DIRECT_REPLY_TO) === true;
}
