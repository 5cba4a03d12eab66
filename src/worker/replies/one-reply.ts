import type { Logger } from '../../base/log.js';
import { checkBodySize, encodeBody } from '../../wire/body.js';
import type { Dialect } from '../../wire/dialects/dialect.js';
import { Failure } from '../../wire/errors.js';
import { type Headers, type Limits, type Message, REPLY } from '../../wire/message.js';
import { encodeFailure, INTERNAL } from '../../wire/reply.js';
import type { Job, Responder } from '../job.js';
import { echoRequestId } from './golevelup.js';

/** Encodes a message that comes before the last reply: a progress report, or an item of a stream. */
export function encodeFrame(value: unknown, headers: Headers, { maxBodyBytes }: Limits): Message {
  const content = encodeBody(value);
  checkBodySize(content.body.length, maxBodyBytes);
  return { ...content, headers };
}

/** Answers with one reply, after any progress reports. The other responders extend it. */
export class OneReplyResponder implements Responder {
  constructor(protected readonly logger: Logger) {}

  sendProgress(job: Job, value: unknown, limits: Limits): void {
    if (job.stopped || job.finished || !job.accepts('progress')) return;
    try {
      this.sendReport(job, encodeFrame(value, { [REPLY.kind]: 'progress' }, limits));
    } catch (failure) {
      throw failure instanceof Failure ? new TypeError(`progress: ${failure.message}`) : failure;
    }
  }

  finish(job: Job, reply: Message | undefined): Promise<unknown> | undefined {
    if (reply) this.send(job, reply);
    return undefined;
  }

  protected sendReport(job: Job, report: Message): void {
    this.send(job, report);
  }

  protected send(job: Job, reply: Message): void {
    const { replyTo } = job.request;
    if (replyTo) job.source.subscription.send(job, replyTo, this.address(job, reply));
  }

  /** Gives the reply the envelope, id and headers by which its caller recognises it. */
  protected address(job: Job, reply: Message): Message {
    const { dialect } = job.source;
    const message = dialect ? this.#wrap(job, dialect, reply) : reply;
    message.correlationId = job.request.correlationId;
    echoRequestId(job.request, message);
    return message;
  }

  #wrap({ queue }: Job, dialect: Dialect, reply: Message): Message {
    try {
      return dialect.wrapReply(reply);
    } catch (err) {
      this.logger.error({ queue, err }, `A reply on ${JSON.stringify(queue)} does not match its content type`);
      return dialect.wrapReply(encodeFailure(INTERNAL));
    }
  }
}
