import { messageOf } from '../../base/log.js';
import { decodeBody, Encoded } from '../../wire/body.js';
import { type Contract, validate } from '../../wire/contract.js';
import { type BridgeError, breaksSchema, Failure } from '../../wire/errors.js';
import { type Message, REPLY } from '../../wire/message.js';
import { CheckedReply, decodeReply, statusOf } from '../../wire/reply.js';
import type { Call, Receiver } from '../call.js';
import type { Calls } from '../dispatcher.js';

/** Holds a call to its contract. Validators may be asynchronous; the call's deadline runs meanwhile. */
export class ContractReceiver implements Receiver {
  /** Keeps replies in order. */
  #checking: Promise<void> = Promise.resolve();

  constructor(
    private readonly calls: Calls,
    private readonly contract: Contract,
    private readonly inner: Receiver,
  ) {}

  /** The body goes as it was given, so that the worker's validator transforms it once, not a second time. */
  async checkRequest(body: unknown): Promise<void> {
    const value = body instanceof Encoded ? decodeBody(body, this.calls.settings.maxBodyBytes) : body;
    const { issues } = await validate(this.contract.request, value);
    if (issues) throw breaksSchema('INVALID_REQUEST', 'the body', issues);
  }

  receive(reply: Message, call: Call): boolean {
    this.#checking = this.#checking
      .then(async () => {
        const checked = await checkAgainst(this.contract, reply, this.calls.settings.maxBodyBytes);
        if (!call.ended && this.inner.receive(checked, call)) this.calls.settle(call);
      })
      .catch((failure: unknown) => this.calls.settle(call, failure));
    return false;
  }

  end(error: BridgeError | undefined): void {
    this.inner.end(error);
  }
}

/** Never rejects: a failure is in the result. */
export async function checkAgainst(contract: Contract, reply: Message, maxBodyBytes: number): Promise<Message> {
  try {
    if (statusOf(reply) >= 400 || reply.headers?.[REPLY.kind] === 'end') return reply;
    const { value, issues } = await validate(contract.reply, decodeReply(reply, maxBodyBytes));
    return new CheckedReply(reply, value, issues && breaksSchema('BAD_REPLY', 'the reply', issues));
  } catch (cause) {
    const failure =
      cause instanceof Failure
        ? cause
        : new Failure('BAD_REPLY', `the reply's validator threw: ${messageOf(cause)}`, { cause });
    return new CheckedReply(reply, undefined, failure);
  }
}
