import type { Logger } from '../../base/log.js';
import { EMPTY } from '../../wire/body.js';
import { type Message, REPLY } from '../../wire/message.js';
import type { Job } from '../job.js';
import type { ConfirmedReplies } from './confirmed.js';
import { OneReplyResponder } from './one-reply.js';

const REPORT_INTERVAL = 250;

/** A stored outcome is read later, so it must say if the reply was late, or if the request expired without a reply. */
function toStoredReply(job: Job, reply: Message | undefined): Message {
  if (!reply) return { body: EMPTY, headers: { [REPLY.kind]: 'expired' } };
  return job.remaining() > 0 ? reply : { ...reply, headers: { ...reply.headers, [REPLY.late]: true } };
}

/** Answers a long call, whose outcome is stored. Its request is acked only once the broker has the reply. */
export class DurableResponder extends OneReplyResponder {
  /** A client that retries with its idempotency key can still read a `ReplyError` that came after the deadline. */
  readonly keepsLateRefusals = true;
  /** Has an entry for each job that has recently sent a progress report. The value is the next report, if any. */
  readonly #heldBack = new WeakMap<Job, Message | undefined>();

  constructor(
    logger: Logger,
    private readonly confirmed: ConfirmedReplies,
  ) {
    super(logger);
  }

  takes(job: Job): boolean {
    return job.accepts('durable');
  }

  override finish(job: Job, reply: Message | undefined): Promise<unknown> | undefined {
    const { replyTo } = job.request;
    if (!replyTo || (!reply && job.stopped !== 'expired')) return undefined;
    return this.confirmed.send(job, replyTo, { ...this.address(job, toStoredReply(job, reply)), persistent: true });
  }

  /** Throttles progress reports, because they share a queue with all outcomes and only the latest report is stored. */
  protected override sendReport(job: Job, report: Message): void {
    if (this.#heldBack.has(job)) return void this.#heldBack.set(job, report);
    this.send(job, report);
    this.#heldBack.set(job, undefined);
    const sendLatest = (): void => {
      const latest = this.#heldBack.get(job);
      this.#heldBack.delete(job);
      if (latest && !job.stopped && !job.finished) this.sendReport(job, latest);
    };
    setTimeout(sendLatest, REPORT_INTERVAL).unref();
  }
}
