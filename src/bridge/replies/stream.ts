import { controlKeyOf } from '../../wire/control.js';
import { type BridgeError, Failure } from '../../wire/errors.js';
import { numberIn } from '../../wire/headers.js';
import { type Headers, type Message, REPLY, REQUEST } from '../../wire/message.js';
import { CheckedReply, checkReply, decodeReply } from '../../wire/reply.js';
import type { Call, OutgoingRequest, ReplyHandler } from '../call.js';
import type { BridgeCore } from '../core.js';
import { aborted } from '../failures.js';
import type { CallOptions } from '../options.js';
import { Credit, WINDOW } from './credit.js';

/** A worker waits once the reader is this many bytes behind. */
const WINDOW_BYTES = 4 * 1024 * 1024;
/** How many bytes are buffered for a slow reader when the worker cannot be made to wait. */
const MAX_UNREAD_BYTES = 16 * 1024 * 1024;
const BYTES_PER_ENTRY = 256;
/** Credit is lost if the bridge's or the worker's connection drops, so check this often (ms) whether to resend it. */
const CREDIT_INTERVAL = 1000;

export const slowReader = (message: string): Failure =>
  new Failure('OVERLOADED', message, { retryAfter: 1000, local: true });

/** What `take` gives after the last item. */
export const END = Symbol('end');

/**
 * A stream item is buffered undecoded, in `reply`, because a decoded item can take many times the memory, all of it on
 * the V8 heap. Anything that is not an item is buffered in `value`.
 */
interface Entry {
  reply: Message | undefined;
  value: unknown;
  size: number;
  /** Whether the worker paused after this item because too many bytes were unread. */
  awaited: boolean;
}

/** Copies a small body, which is a slice of the socket's buffer and would keep that whole buffer in memory. */
function toKeep(reply: Message): Message {
  if (reply instanceof CheckedReply) return reply;
  const { body, contentType, contentEncoding } = reply;
  return { body: body.buffer.byteLength > 2 * body.length ? Buffer.from(body) : body, contentType, contentEncoding };
}

/** A call that ends with the last of many replies. */
export class Stream implements ReplyHandler {
  readonly accept = 'stream';
  headers: Headers | undefined;
  /** Called when `unreadBytes` has grown. The callback may end the stream. */
  onGrowth: (() => void) | undefined;
  #call: Call | undefined;
  readonly #unread: Entry[] = [];
  #unreadBytes = 0;
  /** How many of `#unreadBytes` belong to entries that hold a `value` and not a stream item. */
  #valueBytes = 0;
  readonly #credit: Credit;
  /** Identifies the run of the handler that sent the first item. */
  #runId: unknown;
  #ended = false;
  #error: BridgeError | undefined;
  #wake: (() => void) | undefined;
  #creditTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly core: BridgeCore,
    windowBytes = WINDOW_BYTES,
  ) {
    this.#credit = new Credit(windowBytes);
  }

  /** The call starts with the first `next()`, and leaving the loop aborts it. */
  async *items(target: unknown, body: unknown, options: CallOptions | undefined): AsyncGenerator<unknown, void> {
    this.start(target, body, options);
    try {
      for (;;) {
        if (!this.ready) await this.whenReady();
        const value = this.take();
        if (value === END) return;
        yield value;
      }
    } finally {
      this.abort('the reader left');
    }
  }

  start(target: unknown, body: unknown, options: CallOptions | undefined): void {
    this.#call = this.core.dispatcher.dispatch(target, body, options, this);
  }

  get unreadBytes(): number {
    return this.#unreadBytes;
  }

  /** Whether `take` may be called. */
  get ready(): boolean {
    return this.#unread.length > 0 || this.#ended;
  }

  /** Resolves when `ready` becomes true. Call this only while `ready` is false. */
  whenReady(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  /** Returns the next value. After the last value, returns `END` or throws the call's error. */
  take(): unknown {
    const entry = this.#unread.shift();
    if (!entry) {
      if (this.#error) throw this.#error;
      return END;
    }
    const { reply, size } = entry;
    this.#unreadBytes -= size;
    if (!reply) {
      this.#valueBytes -= size;
      return entry.value;
    }
    if (this.#credit.itemRead(size, entry.awaited)) this.#giveCredit();
    try {
      return decodeReply(reply, this.core.settings);
    } catch (failure) {
      this.fail(failure);
      throw this.#error;
    }
  }

  abort(reason: string): void {
    this.#call?.settle(aborted(reason));
    this.#dropUnread();
  }

  /** Drops the unread items and makes the next `take` throw, even if the call has already ended. */
  fail(failure: unknown): void {
    this.#call?.settle(failure);
    this.#error = this.#call?.toError(failure);
    this.#dropUnread();
  }

  /** Queues a value that is not a stream item, such as a progress report. Drops it if the reader is far behind. */
  insert(value: unknown, size: number): void {
    if (this.#unread.length < 4 * WINDOW && this.#valueBytes < WINDOW_BYTES) this.#addValue(value, size);
  }

  stamp({ headers }: OutgoingRequest): void {
    const { allowed } = this.core.control;
    headers[REQUEST.window] = allowed ? WINDOW : undefined;
    headers[REQUEST.windowBytes] = allowed ? this.#credit.windowBytes : undefined;
  }

  receive(reply: Message, call: Call): boolean {
    const kind = reply.headers?.[REPLY.kind];
    checkReply(reply, call.settings);
    if (!this.#isNext(reply, call)) return false;
    if (kind === 'end') return true;
    const size = reply.body.length + BYTES_PER_ENTRY;
    if (kind !== 'item') {
      // A handler that does not stream gives one item, or none.
      const value = decodeReply(reply, call.settings);
      if (value !== undefined) this.#addValue(value, size);
      return true;
    }
    const credit = this.#credit;
    const waits = reply.headers?.[REPLY.waits];
    const awaited = waits !== undefined;
    this.#creditTimer ??= setInterval(() => this.#repeatCredit(), CREDIT_INTERVAL);
    if (credit.itemReceived(size, awaited ? numberIn(waits) : undefined)) this.#giveCredit();
    this.#add({ reply: toKeep(reply), value: undefined, size, awaited });
    if (credit.received - credit.read <= WINDOW || this.#unreadBytes <= MAX_UNREAD_BYTES) return false;
    throw slowReader(`the reader has fallen ${MAX_UNREAD_BYTES} bytes behind a worker that does not wait`);
  }

  /** Cancels even after a success if the request was resent, because a second copy may still be queued or running. */
  stopsWorker(call: Call, error: BridgeError | undefined): boolean {
    return error ? !error.remote : call.copies > 1;
  }

  end(error: BridgeError | undefined): void {
    this.#ended = true;
    this.#error = error;
    if (error?.code === 'ABORTED') this.#dropUnread();
    clearInterval(this.#creditTimer);
    this.#wake?.();
  }

  /** Returns false for a duplicate reply. Throws if an item was lost, or if the worker was lost in mid-stream. */
  #isNext({ headers }: Message, { copies }: Call): boolean {
    const { received } = this.#credit;
    const run = headers?.[REPLY.run];
    const seq = numberIn(headers?.[REPLY.seq] ?? received);
    if (received === 0) this.#runId = run;
    // Each copy of a resent request can start its own run of the handler, and only the first run is read. But a new run
    // that comes from a redelivery means that a worker was lost.
    if (run !== this.#runId && copies > 1 && !headers?.[REPLY.redelivered]) return false;
    if (run !== this.#runId) throw new Failure('UNAVAILABLE', `its worker was lost after ${received} items`);
    if (!(seq <= received)) throw new Failure('UNAVAILABLE', `item ${received + 1} of the stream was lost`);
    return seq === received;
  }

  #addValue(value: unknown, size: number): void {
    this.#valueBytes += size;
    this.#add({ reply: undefined, value, size, awaited: false });
  }

  #add(entry: Entry): void {
    this.#unread.push(entry);
    this.#unreadBytes += entry.size;
    this.#wake?.();
    this.onGrowth?.();
  }

  #dropUnread(): void {
    this.#unread.length = this.#unreadBytes = this.#valueBytes = 0;
  }

  #giveCredit(): void {
    const call = this.#call;
    if (call?.ended !== false) return;
    this.core.control.send(controlKeyOf(call.route), { credit: { id: call.id, upTo: this.#credit.granted } });
  }

  /** Resends the credit only if the worker may have missed it and be waiting. An idle stream then sends nothing. */
  #repeatCredit(): void {
    if (this.#credit.mayBeMissed) this.#giveCredit();
  }
}
