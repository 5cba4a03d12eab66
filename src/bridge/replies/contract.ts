import { messageOf } from '../../base/log.js';
import { ANY_REPLY, type Contract, type Schema, validate, validateEach } from '../../wire/contract.js';
import { breaksSchema, Failure } from '../../wire/errors.js';
import { type Message, REPLY } from '../../wire/message.js';
import { CheckedReply, decodeReply, type ReplyLimits, statusOf } from '../../wire/reply.js';
import type { Call, ReplyReceiver } from '../call.js';

/** Checks each reply against the call's contract. Time in an asynchronous validator counts towards the deadline. */
export class ContractReceiver implements ReplyReceiver {
  /** Each reply's check is chained on this promise, so that asynchronous validators cannot reorder the replies. */
  #checking: Promise<void> = Promise.resolve();

  constructor(
    private readonly contract: Contract,
    private readonly inner: ReplyReceiver,
  ) {}

  receive(reply: Message, call: Call): boolean {
    this.#checking = this.#checking
      .then(async () => {
        const checked = await checkAgainst(this.contract, reply, call.settings, call.handler.accept === 'stream');
        if (!call.ended && this.inner.receive(checked, call)) call.settle();
      })
      .catch((failure: unknown) => call.settle(failure));
    return false;
  }
}

/** Validates a reply. Never rejects: a failure is returned inside a `CheckedReply`. */
export async function checkAgainst(
  contract: Contract,
  reply: Message,
  limits: ReplyLimits,
  isItem = false,
): Promise<Message> {
  const wantsList = contract.streams && !isItem;
  if (contract.reply === ANY_REPLY && !wantsList) return reply;
  try {
    if (statusOf(reply) >= 400 || reply.headers?.[REPLY.kind] === 'end') return reply;
    const body = decodeReply(reply, limits);
    const isList = reply.headers?.[REPLY.list] === true && Array.isArray(body);
    const check = wantsList ? validateItems : isList ? validateList : validate;
    const { value, issues } = await check(contract.reply, body);
    return new CheckedReply(reply, value, issues && breaksSchema('BAD_REPLY', 'the reply', issues));
  } catch (cause) {
    const failure =
      cause instanceof Failure
        ? cause
        : new Failure('BAD_REPLY', `the reply's validator threw: ${messageOf(cause)}`, { cause });
    return new CheckedReply(reply, undefined, failure);
  }
}

/**
 * Treats the body as a list. A worker without the contract may send one item or none, and every worker joins byte
 * chunks into one Buffer.
 */
function validateItems(schema: Schema, body: unknown): ReturnType<typeof validate> {
  return validateEach(schema, body === undefined ? [] : [body].flat());
}

async function validateList(schema: Schema, items: unknown): ReturnType<typeof validate> {
  const each = await validateItems(schema, items);
  if (!each.issues) return each;
  // The schema may describe the whole list and not one item, if the caller wrote its own contract.
  const whole = await validate(schema, items);
  return whole.issues ? each : whole;
}
