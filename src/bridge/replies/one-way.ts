import { type BridgeError, Failure } from '../../wire/errors.js';
import { type Headers, REQUEST } from '../../wire/message.js';
import type { Call, OutgoingRequest, ReplyHandler } from '../call.js';
import type { BridgeCore } from '../core.js';
import type { CallOptions } from '../options.js';
import type { Policies } from '../policy.js';

export type SendOptions = Omit<CallOptions, 'fallback' | 'onProgress' | 'persistent'>;

/** A call that wants no reply. It ends when the publisher confirm for its message arrives. */
export class OneWay implements ReplyHandler {
  readonly accept = 'none';
  readonly policies: Policies;
  headers: Headers | undefined;
  /** Set by `send`. */
  call: Call | undefined;
  #options: CallOptions | undefined;
  #end: ((error: BridgeError | undefined) => void) | undefined;

  constructor(private readonly core: BridgeCore) {
    this.policies = core.sendPolicies;
  }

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

  /** The timeout limits only the wait for the publisher confirm. The message itself never expires. */
  stamp(request: OutgoingRequest): void {
    request.persistent = true;
    request.replyTo = request.expiration = undefined;
    delete request.headers[REQUEST.deadline];
  }

  confirmed(call: Call): void {
    call.settle();
  }

  confirmLost(call: Call): void {
    call.lose('the channel was lost before the broker confirmed the message');
  }

  expired(call: Call, problem = 'check the broker'): void {
    call.settle(
      new Failure('TIMEOUT', `no confirm within ${Math.round(call.timeout)} ms; ${problem}`, {
        reason: call.policies.explainTimeout(call)?.reason,
      }),
    );
  }

  receive(): boolean {
    return false;
  }

  /** A one-way message is never cancelled, even if `send()` fails after the message may have reached its queue. */
  stopsWorker(): boolean {
    return false;
  }

  end(error: BridgeError | undefined): void {
    this.#end?.(error);
  }
}
