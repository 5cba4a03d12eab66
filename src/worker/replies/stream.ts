import { v4 as uuid } from 'uuid';
import type { Logger } from '../../base/log.js';
import { within } from '../../base/time.js';
import { nextTurn } from '../../base/turns.js';
import { EMPTY } from '../../wire/body.js';
import { ReplyError } from '../../wire/errors.js';
import { numberIn } from '../../wire/headers.js';
import { type Headers, type Limits, type Message, REPLY, REQUEST } from '../../wire/message.js';
import { OUTCOME_UNKNOWN } from '../../wire/reply.js';
import type { Gate } from '../gate.js';
import type { Job } from '../job.js';
import { PAUSE_EVERY, stoppable } from './collect.js';
import { encodeFrame, OneReplyResponder } from './one-reply.js';

/** Whether the caller is the dialect's own client, such as Nest's. It sends no deadline and accepts several replies. */
const isDialectLibrary = ({ source, request }: Job): boolean =>
  source.dialect !== undefined && request.headers?.[REQUEST.deadline] === undefined;

/** Counts the bytes of the items that the caller has not read yet. The caller has read `credit - window` items. */
class ByteWindow {
  readonly #sizes: number[] = [];
  #bytes = 0;
  #read = 0;

  constructor(
    private readonly window: number,
    private readonly maxBytes: number,
  ) {}

  add(size: number): void {
    this.#sizes.push(size);
    this.#bytes += size;
  }

  isFull(credit: number): boolean {
    for (; this.#read < credit - this.window && this.#sizes.length > 0; this.#read++) {
      this.#bytes -= this.#sizes.shift() as number;
    }
    return this.#bytes >= this.maxBytes;
  }
}

interface Flow {
  /** How many items the caller allows the worker to have sent in all. */
  credit: number;
  /** Ends a wait for credit. */
  wake?: () => void;
}

/** Sends a handler's items one by one, no faster than the caller gives credit for them. */
export class StreamResponder extends OneReplyResponder {
  readonly #flows = new WeakMap<Job, Flow>();

  /** @param control `open` is true while the control queue is being consumed, so that credit can arrive */
  constructor(
    logger: Logger,
    private readonly control: { readonly open: boolean },
  ) {
    super(logger);
  }

  takes(job: Job): boolean {
    return job.accepts('stream') || isDialectLibrary(job);
  }

  addCredit(job: Job, upTo: number): void {
    const flow = this.#flows.get(job);
    if (flow) flow.credit = Math.max(flow.credit, upTo);
    flow?.wake?.();
  }

  wake(job: Job): void {
    this.#flows.get(job)?.wake?.();
  }

  async sendItems(job: Job, items: AsyncIterable<unknown>, limits: Limits): Promise<Message | undefined> {
    // The dialect's own client, such as Nest's, could not tell the items of a second run from those of the first.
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
      // The channel has closed, so the broker has requeued the request and it will run again.
      if (!channel.open) job.stop('closed');
      return job.wanted();
    };
    const flow: Flow = { credit: window > 0 && this.control.open ? window : Infinity };
    this.#flows.set(job, flow);
    const windowBytes = numberIn(job.request.headers?.[REQUEST.windowBytes]);
    const unread = flow.credit < Infinity && windowBytes > 0 ? new ByteWindow(window, windowBytes) : undefined;

    for await (const item of stoppable(job, items)) {
      if (!shouldContinue()) return undefined;
      const itemHeaders = headers('item');
      const frame = encodeFrame(item, itemHeaders, limits);
      unread?.add(frame.body.length);
      if (unread?.isFull(flow.credit)) itemHeaders[REPLY.waits] = flow.credit;
      this.send(job, frame);
      if (++seq % PAUSE_EVERY === 0 && flow.credit === Infinity)
        await channel.sync().then(() => nextTurn(), shouldContinue);
      while ((seq >= flow.credit || unread?.isFull(flow.credit)) && shouldContinue()) {
        const woken = new Promise<void>((resolve) => {
          flow.wake = resolve;
        });
        await within(Math.ceil(job.remaining()), woken);
      }
      if (!shouldContinue()) return undefined;
    }
    // A generator that has noticed the abort returns normally, so check again before marking the stream as complete.
    return shouldContinue() ? { body: EMPTY, headers: headers('end') } : undefined;
  }
}

/** Drops a resent stream request while the first copy of that request is still running in this worker. */
export const duplicateStreamGate: Gate = {
  screen(job, running): undefined {
    if (!job.accepts('stream')) return;
    const copies = running.withId(job.request.correlationId);
    if (copies.some((first) => first.acks.channel.open && !first.stopped)) job.stop('cancelled');
  },
};
