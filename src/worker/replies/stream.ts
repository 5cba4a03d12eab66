import { setImmediate as nextTurn } from 'node:timers/promises';
import { v4 as uuid } from 'uuid';
import { checkBodySize, EMPTY, encodeBody } from '../../wire/body.js';
import { Failure, ReplyError } from '../../wire/errors.js';
import { numberIn } from '../../wire/headers.js';
import { type Headers, type Limits, type Message, REPLY, REQUEST } from '../../wire/message.js';
import { OUTCOME_UNKNOWN } from '../../wire/reply.js';
import type { Job } from '../job.js';
import { PAUSE_EVERY, stoppable } from './collect.js';

// The replies before the last one: progress and stream items. They go only to a caller that asked for them.

const STORED_PROGRESS_EVERY = 250;

function frame(value: unknown, headers: Headers, { maxBodyBytes }: Limits): Message {
  const content = encodeBody(value);
  checkBodySize(content.body.length, maxBodyBytes);
  return { ...content, headers };
}

export function sendProgress(job: Job, value: unknown, limits: Limits): void {
  if (job.stopped || job.finished || !job.accepts('progress')) return;
  try {
    const report = frame(value, { [REPLY.kind]: 'progress' }, limits);
    if (job.accepts('durable')) sendSparingly(job, report);
    else job.send(report);
  } catch (failure) {
    throw failure instanceof Failure ? new TypeError(`progress: ${failure.message}`) : failure;
  }
}

/** The report that waits for each job that has sent one lately. */
const heldBack = new WeakMap<Job, Message | undefined>();

/** A long call's reports share a queue with everyone's outcomes, and only the latest is kept anyway. */
function sendSparingly(job: Job, report: Message): void {
  if (heldBack.has(job)) return void heldBack.set(job, report);
  job.send(report);
  heldBack.set(job, undefined);
  const sendLatest = (): void => {
    const latest = heldBack.get(job);
    heldBack.delete(job);
    if (latest && !job.stopped && !job.finished) sendSparingly(job, latest);
  };
  setTimeout(sendLatest, STORED_PROGRESS_EVERY).unref();
}

/** Whether the caller takes a handler's items one by one. */
export function takesItems(job: Job): boolean {
  // Nest's own callers always listen for more than one reply, and cannot tell a second run from the first.
  const fromNest = job.dialect !== undefined && job.request.headers?.[REQUEST.deadline] === undefined;
  if (fromNest && job.request.redelivered) throw new ReplyError(OUTCOME_UNKNOWN.message, OUTCOME_UNKNOWN);
  return fromNest || job.accepts('stream');
}

/** Sends a handler's items, and resolves to the last reply; to `undefined` if the job was stopped. */
export async function sendItems(job: Job, items: AsyncIterable<unknown>, limits: Limits): Promise<Message | undefined> {
  const { channel } = job.acks;
  const window = numberIn(job.request.headers?.[REQUEST.window]);
  const run = uuid();
  const again = job.request.redelivered && { [REPLY.redelivered]: true };
  let seq = 0;
  const headers = (kind: string): Headers => ({ [REPLY.kind]: kind, [REPLY.run]: run, [REPLY.seq]: seq, ...again });
  const goesOn = (): boolean => {
    // The request has gone back to its queue, and another run will follow this one.
    if (!channel.open) job.stop('closed');
    return job.wanted();
  };
  job.credit = window > 0 && job.hearsCaller() ? window : Infinity;

  for await (const item of stoppable(job, items)) {
    if (!goesOn()) return undefined;
    job.send(frame(item, headers('item'), limits));
    if (++seq % PAUSE_EVERY === 0 && job.credit === Infinity) await channel.sync().then(() => nextTurn(), goesOn);
    while (seq >= job.credit && goesOn()) await job.news();
    if (!goesOn()) return undefined;
  }
  // A generator that has noticed the abort ends as if it were complete.
  return goesOn() ? { body: EMPTY, headers: headers('end') } : undefined;
}
