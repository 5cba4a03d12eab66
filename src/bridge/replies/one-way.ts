import type { BridgeError } from '../../wire/errors.js';
import { type Headers, REQUEST } from '../../wire/message.js';
import type { Call, OutgoingRequest, ReplyHandler } from '../call.js';
import type { BridgeCore } from '../core.js';
import type { CallOptions } from '../options.js';

export type SendOptions = Omit<CallOptions, 'fallback' | 'onProgress' | 'persistent'>;

/** A call that wants no reply. It ends when the broker has confirmed its message. */
export class OneWay implements ReplyHandler {
  readonly accept = 'none';
  readonly independent = true;
  readonly endsAtConfirm = true;
  headers: Headers | undefined;
  /** Set by `send`. */
  call: Call | undefined;
  #options: CallOptions | undefined;
  #end: ((error: BridgeError | undefined) => void) | undefined;

  constructor(private readonly core: BridgeCore) {}

  send(target: unknown, body: unknown, options: SendOptions | undefined): Promise<void> {
    this.#options = options;
    return new Promise((resolve, reject) => {
      this.#end = (error) => (error ? reject(error) : resolve());
      this.call = this.core.dispatcher.dispatch(target, body, options, this);
    });
  }

  check(): void {
    const { fallback, onProgress, persistent } = this.#options ?? {};
    if (fallback !== undefined || onProgress) {
      throw new TypeError(`send: option "${onProgress ? 'onProgress' : 'fallback'}" needs a reply; use call()`);
    }
    if (persistent === false) throw new TypeError('send: option "persistent" cannot be false');
  }

  /** The timeout bounds the wait for the confirm, and not the message's life. */
  stamp(request: OutgoingRequest): void {
    request.persistent = true;
    request.replyTo = request.expiration = undefined;
    delete request.headers[REQUEST.deadline];
  }

  confirmed(call: Call): void {
    call.settle();
  }

  receive(): boolean {
    return false;
  }

  /** A message that may have reached its queue is left to run. */
  stopsWorker(): boolean {
    return false;
  }

  end(error: BridgeError | undefined): void {
    this.#end?.(error);
  }
}
