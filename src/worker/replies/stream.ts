import { setImmediate as nextTurn } from 'node:timers/promises';
import { v4 as uuid } from 'uuid';
import type { Logger } from '../../base/log.js';
import { EMPTY } from '../../wire/body.js';
import { ReplyError } from '../../wire/errors.js';
import { numberIn } from '../../wire/headers.js';
import { type Headers, type Limits, type Message, REPLY, REQUEST } from '../../wire/message.js';
import { OUTCOME_UNKNOWN } from '../../wire/reply.js';
import type { Gate } from '../gate.js';
import type { Job } from '../job.js';
import { PAUSE_EVERY, stoppable } from './collect.js';
import { encodeFrame, OneReplyResponder } from './one-reply.js';

/**
 * Whether the caller is the dialect's own library, which sends no deadline header and always accepts several replies.
 */
const isDialectLibrary = ({ source, request }: Job): boolean =>
  source.dialect !== undefined && request.headers?.[REQUEST.deadline] === undefined;

/** Sends a handler's items one by one, no faster than the caller gives credit for them. */
export class StreamResponder extends OneReplyResponder {
  /** @param control says whether credit can reach this worker */
  constructor(
    logger: Logger,
    private readonly control: { readonly open: boolean },
  ) {
    super(logger);
  }

  takes(job: Job): boolean {
    return job.accepts('stream') || isDialectLibrary(job);
  }

  async sendItems(job: Job, items: AsyncIterable<unknown>, limits: Limits): Promise<Message | undefined> {
    // The dialect's own library could not tell the items of a second run from those of the first.
    if (job.request.redelivered && isDialectLibrary(job))
      throw new ReplyError(OUTCOME_UNKNOWN.message, OUTCOME_UNKNOWN);
    const { channel } = job.acks;
    const window = numberIn(job.request.headers?.[REQUEST.window]);
    const run = uuid();
    const redelivered = job.request.redelivered && { [REPLY.redelivered]: true };
    let seq = 0;
    const headers = (kind: string): Headers => ({
      [REPLY.kind]: kind,
      [REPLY.run]: run,
      [REPLY.seq]: seq,
      ...redelivered,
    });
    const shouldContinue = (): boolean => {
      // The request has gone back to its queue, and another run will follow this one.
      if (!channel.open) job.stop('closed');
      return job.wanted();
    };
    job.credit = window > 0 && this.control.open ? window : Infinity;

    for await (const item of stoppable(job, items)) {
      if (!shouldContinue()) return undefined;
      this.send(job, encodeFrame(item, headers('item'), limits));
      if (++seq % PAUSE_EVERY === 0 && job.credit === Infinity)
        await channel.sync().then(() => nextTurn(), shouldContinue);
      while (seq >= job.credit && shouldContinue()) await job.waitForCredit();
      if (!shouldContinue()) return undefined;
    }
    // A generator that has noticed the abort ends as if it were complete.
    return shouldContinue() ? { body: EMPTY, headers: headers('end') } : undefined;
  }
}

/** Drops a stream that was sent again while its first copy is still running here. */
export const duplicateStreamGate: Gate = {
  screen(job, running): undefined {
    if (!job.accepts('stream')) return;
    const copies = running.withId(job.request.correlationId);
    if (copies.some((first) => first.acks.channel.open && !first.stopped)) job.stop('cancelled');
  },
};
