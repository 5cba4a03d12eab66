import { aborted } from '../bridge/failures.js';
import { checkAgainst } from '../bridge/replies/contract.js';
import { encodeBody } from '../wire/body.js';
import { Failure } from '../wire/errors.js';
import { numberIn } from '../wire/headers.js';
import { type Message, REPLY } from '../wire/message.js';
import { checkReply, decodeReply, encodeFailure, type ReplyLimits } from '../wire/reply.js';
import type { Route } from '../wire/route.js';
import type { Outcome } from './store.js';

/** Whether the worker says that it answered after the deadline. */
export function cameLate(outcome: Outcome | undefined): boolean {
  return outcome?.kind === 'reply' && outcome.reply.headers?.[REPLY.late] === true;
}

/** Whether the handler has refused the call for now, and asked for a retry. That frees the call's idempotency key. */
export function asksForRetry(outcome: Outcome | undefined): boolean {
  const headers = (outcome?.kind === 'reply' && outcome.reply.headers) || {};
  const status = numberIn(headers[REPLY.status]);
  return (
    (status === 429 || status === 503) &&
    Object.keys(headers).some(
      (name) => /^retry-after$/i.test(name) && headers[name] !== null && headers[name] !== undefined,
    )
  );
}

export const timedOut = (): Failure => new Failure('TIMEOUT', 'no reply by the deadline', { delivered: 'maybe' });

/** Reads a stored outcome as a direct call reads its reply: resolves to a successful reply, or throws the Failure. */
export async function replyIn(outcome: Outcome | undefined, route: Route, limits: ReplyLimits): Promise<Message> {
  if (outcome?.kind === 'cancelled') throw aborted('the call was cancelled');
  if (!outcome || outcome.reply.headers?.[REPLY.kind] === 'expired') throw timedOut();
  let { reply } = outcome;
  if (route.dialect) {
    const { item, failure, last } = route.dialect.unwrapReply(decodeReply(reply, limits));
    if (!last)
      throw new Failure(
        'BAD_REPLY',
        `a long call takes one reply, and the ${route.dialect.title} handler sent several`,
      );
    reply = failure ? encodeFailure(failure, reply.headers) : { ...encodeBody(item?.value), headers: reply.headers };
  }
  if (route.contract) reply = await checkAgainst(route.contract, reply, limits);
  checkReply(reply, limits);
  return reply;
}
