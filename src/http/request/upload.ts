import { overloaded } from '../../bridge/failures.js';
import { tooLarge } from '../../wire/encodings.js';
import { Failure } from '../../wire/errors.js';
import type { BodySink, HttpRequest } from './request.js';
import type { Unfinished, UploadBudget } from './upload-budget.js';

/** A body up to this size uses less memory than its connection does, and is not charged to the budget. */
const FREE_BYTES = 4096;
/** Even a one-byte chunk costs a few hundred bytes of heap, so chunks are concatenated once there are this many. */
export const MAX_LOOSE_CHUNKS = 64;

/** Collects one request's body, within its own limit and the budget that all bodies share. */
export class Upload implements BodySink, Unfinished {
  size = 0;
  #chunks: Buffer[] = [];
  /** How many entries at the start of `#chunks` are already the result of concatenation. */
  #joined = 0;
  #charged = false;
  #paused = false;
  /** Both are cleared when reading ends. The request keeps this object alive, and they would keep the body alive. */
  #resolve: ((body: Buffer) => void) | undefined;
  #reject: ((failure: Failure) => void) | undefined;

  constructor(
    private readonly request: HttpRequest,
    readonly length: number | undefined,
    readonly maxBytes: number,
    private readonly budget: UploadBudget,
  ) {}

  /** Rejects with a Failure if the body is too large, if there is no room for it, or if the client leaves. */
  read(): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
      this.request.readBody(this);
    });
  }

  write(chunk: Buffer): void {
    // After a failure the rest of the body is read and discarded, so that the client receives the error response.
    if (!this.#resolve) return;
    this.size += chunk.length;
    if (this.size > this.maxBytes) {
      this.#fail(tooLarge(this.maxBytes));
      return;
    }
    if (this.#chunks.push(chunk) - this.#joined >= MAX_LOOSE_CHUNKS) this.#join();
    if (this.size <= FREE_BYTES || this.size === this.length) return;
    this.#charged = true;
    if (this.budget.charge(this)) return;
    this.#paused = true;
    this.request.pauseBody();
  }

  end(): void {
    const chunks = this.#chunks;
    this.#resolve?.(chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks));
    this.#finish();
  }

  abort(): void {
    this.#fail(new Failure('ABORTED', 'the client left'));
  }

  resume(): void {
    if (!this.#paused) return;
    this.#paused = false;
    this.request.resumeBody();
  }

  refuse(reason: string): void {
    this.#fail(overloaded(reason));
  }

  #join(): void {
    const loose = this.#chunks.splice(this.#joined);
    const last = this.#chunks.at(-1);
    if (last && last.length < FREE_BYTES) loose.unshift(this.#chunks.pop() as Buffer);
    this.#joined = this.#chunks.push(Buffer.concat(loose));
  }

  #fail(failure: Failure): void {
    this.#reject?.(failure);
    this.#finish();
  }

  #finish(): void {
    this.#resolve = this.#reject = undefined;
    this.#chunks.length = 0;
    if (this.#charged) this.budget.release(this);
    this.resume();
  }
}
