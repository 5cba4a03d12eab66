import { DIRECT_REPLY_TO } from '../../transport/transport.js';
import { withoutBom } from '../../wire/encodings.js';
import { type Message, REQUEST_ID } from '../../wire/message.js';
import { isShortString } from '../../wire/target.js';

// What a caller that uses @golevelup/nestjs-rabbitmq needs of a reply.

/** That library takes a reply only if this header comes back. */
export function echoRequestId(request: Message, reply: Message): void {
  const requestId = request.headers?.[REQUEST_ID];
  if (isShortString(requestId)) reply.headers = { [REQUEST_ID]: requestId, ...reply.headers };
}

/**
 * Whether the caller sent JSON without a content type, as that library does, and so parses any reply as JSON.
 * `30` could be JSON or text. golevelup uses direct reply-to and the RPC tutorial does not, so that decides.
 */
export function speaksBareJson({ contentType, replyTo, body: bytes }: Message, body: unknown): boolean {
  if (contentType || body === undefined || Buffer.isBuffer(body)) return false;
  if (typeof body === 'string') return body !== withoutBom(bytes).toString();
  return typeof body === 'object' || replyTo?.startsWith(DIRECT_REPLY_TO) === true;
}
