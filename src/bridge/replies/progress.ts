import { AsyncResource } from 'node:async_hooks';
import { type Logger, shield } from '../../base/log.js';
import type { Delivery } from '../../transport/transport.js';
import { type Message, REQUEST } from '../../wire/message.js';
import { checkReplySize, decodeReply, isInterim } from '../../wire/reply.js';
import type { Call, ReplyReceiver } from '../call.js';

/** Asks the worker for progress reports if the call has `onProgress`. Reports never reach the reply handler. */
export class ProgressReceiver implements ReplyReceiver {
  readonly #onProgress: ((value: unknown) => unknown) | undefined;

  constructor(
    private readonly inner: ReplyReceiver,
    { options, request }: Call,
    private readonly logger: Logger,
  ) {
    if (!options.onProgress) return;
    // Reports arrive in the socket's async context, so bind `onProgress` to the caller's context.
    this.#onProgress = AsyncResource.bind(options.onProgress, 'stashbridge', options);
    request.headers[REQUEST.accept] = [request.headers[REQUEST.accept], 'progress'].filter(Boolean).join();
  }

  receive(reply: Message, call: Call): boolean {
    if (!isInterim(reply)) return this.inner.receive(reply, call);
    checkReplySize(reply, call.settings);
    if (!(reply as Delivery).redelivered) {
      shield(this.logger, 'onProgress', () => this.#onProgress?.(decodeReply(reply, call.settings)));
    }
    return false;
  }
}
