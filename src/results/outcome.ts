import { aborted } from '../bridge/failures.js';
import { checkAgainst } from '../bridge/replies/contract.js';
import { encodeBody } from '../wire/body.js';
import { Failure } from '../wire/errors.js';
import { type Message, REPLY } from '../wire/message.js';
import { checkReply, decodeReply, encodeFailure } from '../wire/reply.js';
import type { Route } from '../wire/route.js';
import type { ResultRecord } from './store.js';

/** Whether the worker says that it answered after the deadline. */
export function cameLate({ outcome }: ResultRecord): boolean {
  return outcome?.kind === 'reply' && outcome.reply.headers?.[REPLY.late] === true;
}

export const timedOut = (): Failure => new Failure('TIMEOUT', 'no reply by the deadline', { delivered: 'maybe' });

/** The successful reply in a record, as a direct call would have read it. Throws the Failure that it would have had. */
export async function replyIn(record: ResultRecord, route: Route, maxBodyBytes: number): Promise<Message> {
  const { outcome } = record;
  if (outcome?.kind === 'cancelled') throw aborted('the call was cancelled');
  if (!outcome || outcome.reply.headers?.[REPLY.kind] === 'expired') throw timedOut();
  let { reply } = outcome;
  if (route.dialect) {
    const { item, failure, last } = route.dialect.unwrapReply(decodeReply(reply, maxBodyBytes));
    if (!last)
      throw new Failure(
        'BAD_REPLY',
        `a long call takes one reply, and the ${route.dialect.title} handler sent several`,
      );
    reply = failure ? encodeFailure(failure, reply.headers) : { ...encodeBody(item?.value), headers: reply.headers };
  }
  if (route.contract) reply = await checkAgainst(route.contract, reply, maxBodyBytes);
  checkReply(reply, maxBodyBytes);
  return reply;
}
