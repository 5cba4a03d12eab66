import { controlKeyOf } from '../../wire/control.js';
import { type BridgeError, Failure } from '../../wire/errors.js';
import { numberIn } from '../../wire/headers.js';
import { type Headers, type Message, REPLY, REQUEST } from '../../wire/message.js';
import { checkReply, decodeReply } from '../../wire/reply.js';
import type { Call, OutgoingRequest, ReplyHandler } from '../call.js';
import type { BridgeCore } from '../core.js';
import { aborted, overloaded } from '../failures.js';
import type { CallOptions } from '../options.js';

/** How many items a worker may be ahead of the reader. */
const WINDOW = 32;
/** How many bytes are buffered for a slow reader when the worker cannot be made to wait. */
const MAX_UNREAD_BYTES = 16 * 1024 * 1024;
const BYTES_PER_ENTRY = 256;
/**
 * Credit tells the worker how many items it may send. It can be lost with either side's connection, so it is repeated.
 */
const CREDIT_INTERVAL = 1000;

/** A call that ends with the last of many replies. */
export class Stream implements ReplyHandler {
  readonly accept = 'stream';
  readonly takesItems = true;
  headers: Headers | undefined;
  #call: Call | undefined;
  /** The items that the reader has not taken yet. `size` is 0 for a value added by `insert`. */
  readonly #unread: { value: unknown; size: number }[] = [];
  #unreadBytes = 0;
  #received = 0;
  #read = 0;
  #granted = WINDOW;
  /** Identifies the run of the handler that sent the first item. */
  #runId: unknown;
  #error: BridgeError | undefined;
  #wake: (() => void) | undefined;
  #creditTimer: NodeJS.Timeout | undefined;

  constructor(private readonly core: BridgeCore) {}

  /** The call starts with the first `next()`, and leaving the loop aborts it. */
  async *items(target: unknown, body: unknown, options: CallOptions | undefined): AsyncGenerator<unknown, void> {
    const call = this.core.dispatcher.dispatch(target, body, options, this);
    this.#call = call;
    try {
      while (this.#error?.code !== 'ABORTED') {
        const entry = this.#unread.shift();
        if (entry) {
          this.#unreadBytes -= entry.size;
          if (entry.size > 0 && ++this.#read % (WINDOW / 2) === 0) {
            this.#granted = this.#read + WINDOW;
            this.#giveCredit();
          }
          yield entry.value;
        } else if (call.ended) break;
        else
          await new Promise<void>((resolve) => {
            this.#wake = resolve;
          });
      }
      if (this.#error) throw this.#error;
    } finally {
      this.abort('the reader left');
    }
  }

  abort(reason: string): void {
    if (this.#call) this.#call.settle(aborted(reason));
  }

  /** Adds a value that did not come from the worker, unless the reader is far behind. */
  insert(value: unknown): void {
    if (this.#unread.length < 4 * WINDOW) this.#add(value, 0);
  }

  stamp({ headers }: OutgoingRequest): void {
    headers[REQUEST.window] = this.core.control.allowed ? WINDOW : undefined;
  }

  receive(reply: Message, call: Call): boolean {
    const { maxBodyBytes } = call.settings;
    const kind = reply.headers?.[REPLY.kind];
    checkReply(reply, maxBodyBytes);
    if (!this.#isNext(reply, call)) return false;
    if (kind === 'end') return true;
    const value = decodeReply(reply, maxBodyBytes);
    // A handler that does not stream gives one item, or none.
    if (kind === 'item' || value !== undefined) this.#add(value, reply.body.length + BYTES_PER_ENTRY);
    if (kind !== 'item') return true;
    this.#creditTimer ??= setInterval(() => this.#repeatCredit(), CREDIT_INTERVAL);
    if (++this.#received - this.#read <= WINDOW || this.#unreadBytes <= MAX_UNREAD_BYTES) return false;
    throw overloaded(`the reader has fallen ${MAX_UNREAD_BYTES} bytes behind a worker that does not wait`);
  }

  /** A request that was sent twice may have a second run, even when the first has succeeded. */
  stopsWorker(call: Call, error: BridgeError | undefined): boolean {
    return error ? !error.remote : call.copies > 1;
  }

  end(error: BridgeError | undefined): void {
    this.#error = error;
    clearInterval(this.#creditTimer);
    this.#wake?.();
  }

  /** False for a repeat. Throws when the items no longer make one unbroken sequence. */
  #isNext({ headers }: Message, { copies }: Call): boolean {
    const run = headers?.[REPLY.run];
    const seq = numberIn(headers?.[REPLY.seq] ?? this.#received);
    if (this.#received === 0) this.#runId = run;
    // Each copy of a resent request can start a run, and only the first is read. A redelivery means a lost worker.
    if (run !== this.#runId && copies > 1 && !headers?.[REPLY.redelivered]) return false;
    if (run !== this.#runId) throw new Failure('UNAVAILABLE', `its worker was lost after ${this.#received} items`);
    if (!(seq <= this.#received)) throw new Failure('UNAVAILABLE', `item ${this.#received + 1} of the stream was lost`);
    return seq === this.#received;
  }

  #add(value: unknown, size: number): void {
    this.#unread.push({ value, size });
    this.#unreadBytes += size;
    this.#wake?.();
  }

  #giveCredit(): void {
    const call = this.#call;
    if (call?.ended !== false) return;
    this.core.control.send(controlKeyOf(call.route), { credit: { id: call.id, upTo: this.#granted } });
  }

  /** Credit grows in steps of half a window, so a worker that has missed some stops at a multiple of that step. */
  #repeatCredit(): void {
    const received = this.#received;
    if (received >= WINDOW && received < this.#granted && received % (WINDOW / 2) === 0) this.#giveCredit();
  }
}
