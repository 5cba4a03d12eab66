import type { Logger } from '../../base/log.js';
import { isRecord } from '../../base/options.js';
import { nextTurn } from '../../base/turns.js';
import { EMPTY } from '../../wire/body.js';
import { tryParseJson } from '../../wire/json.js';
import { type Limits, type Message, REPLY } from '../../wire/message.js';
import { isAsyncIterable, isStream, isWebBody } from '../../wire/readable.js';
import { statusOf } from '../../wire/reply.js';
import { describeThrown, toReason } from '../broker/parked-reason.js';
import type { Parking } from '../broker/parking.js';
import type { Job, Responder } from '../job.js';
import { encodeResult, HandlerReply } from '../reply.js';
import { PAUSE_EVERY, stoppable } from './collect.js';

/** Finishes a message that has no reply address. Nobody awaits its result, so a failure is parked or dead-lettered. */
export class OneWayResponder implements Responder {
  /** The errors that handlers threw. They are revealed only in the reason for parking or dead-lettering a message. */
  readonly #hiddenErrors = new WeakMap<Job, unknown>();

  constructor(
    private readonly logger: Logger,
    private readonly parking: Parking,
  ) {}

  takes(job: Job): boolean {
    return !job.request.replyTo;
  }

  sendProgress(): void {
    // A one-way message has no caller to report progress to.
  }

  noteHiddenError(job: Job, error: unknown): void {
    this.#hiddenErrors.set(job, error);
  }

  /** Keeps only the status and any error body. A generator or stream is read to its end, as reading does its work. */
  async dropResult(job: Job, result: unknown, limits: Limits): Promise<Message | undefined> {
    const given = result instanceof HandlerReply ? result : undefined;
    const content = given ? given.body : result;
    const response = isWebBody(content) && 'status' in content ? content : undefined;
    const items = isAsyncIterable(result) ? result : isStream(content) ? content : response?.body;
    let count = 0;
    for await (const _ of items ? stoppable(job, items) : []) {
      if (++count % PAUSE_EVERY === 0) await nextTurn();
      if (!job.wanted()) return undefined;
    }
    if (job.cutShort()) return undefined;
    const status = given?.options.status ?? response?.status ?? 200;
    return {
      body: status >= 400 && !items ? failureBody(content, limits) : EMPTY,
      headers: { [REPLY.status]: status },
    };
  }

  finish(job: Job, reply: Message | undefined): Promise<void> | undefined {
    if (!reply || statusOf(reply) < 400 || this.parking.isParked(job)) return undefined;
    const { queue, request, source } = job;
    const reason = this.parking.firstReason(job) ?? reasonFor(reply, this.#hiddenErrors.get(job));
    if (job.accepts('none') || !source.deadLetters) return source.unparked.parkOrHold(job, reason);
    job.acks.reject(request.tag);
    this.logger.warn(job.logFields, `A message on ${JSON.stringify(queue)} is dead-lettered: ${reason}`);
    return undefined;
  }
}

/** Encodes the body of a 4xx or 5xx result, because it may hold the code and message for the parking reason. */
function failureBody(content: unknown, limits: Limits): Buffer {
  try {
    return encodeResult(content, limits, false).body;
  } catch {
    return EMPTY;
  }
}

function reasonFor(reply: Message, hiddenError: unknown): string {
  const body = tryParseJson(reply.body);
  const error = isRecord(body) && isRecord(body.error) ? body.error : {};
  const code = ['string', 'number'].includes(typeof error.code) ? error.code : 'REMOTE';
  const message = typeof error.message === 'string' ? error.message : '';
  const detail = (hiddenError === undefined ? undefined : describeThrown(hiddenError)) ?? message;
  return toReason(`its handler failed with ${statusOf(reply)} ${code}: ${detail}`);
}
