import { shared } from '../../base/copies.js';
import type { BridgeCore } from '../../bridge/core.js';

const KiB = 1024;
const MiB = 1024 * KiB;

/** Bodies need no reservation while the unreserved bodies together hold no more than this many bytes. */
const PLENTY = 32 * MiB;
/** The limit on the bytes that all unreserved bodies hold together. */
const MAX_UNRESERVED = 64 * MiB;
const MAX_RESERVED = 64 * MiB;
/** A body is never paused if its `Content-Length` is at most `SMALL` or, without one, up to `FIRST_BYTES`. */
const SMALL = 256 * KiB;
const FIRST_BYTES = 64 * KiB;

// Time is counted in runs of the check timer, so that a blocked event loop does not make every client look slow.
const CHECK_INTERVAL = 500;
const MAX_WAITING_CHECKS = 20;
/** While other bodies wait, a reserved body is refused if it takes this many checks to grow by `MIN_PROGRESS`. */
const MAX_SLOW_CHECKS = 4;
const MIN_PROGRESS = 16 * KiB;

/** A request body that is still being received. */
export interface Unfinished {
  /** The number of bytes received so far. */
  readonly size: number;
  /** The request's `Content-Length`, if it has one. */
  readonly length: number | undefined;
  readonly maxBytes: number;
  /** Resumes reading a body that was paused to wait for a reservation. */
  resume(): void;
  /** Fails the request. An implementation must call `UploadBudget.release`. */
  refuse(reason: string): void;
}

interface Reservation {
  readonly bytes: number;
  sizeAtProgress: number;
  slowChecks: number;
}

const needOf = ({ length, maxBytes }: Unfinished): number => Math.min(length ?? maxBytes, 2 ** 32);

const budgets = shared('upload budgets', new WeakMap<BridgeCore, UploadBudget>());

/**
 * Bounds the memory of all the request bodies that one bridge is reading.
 *
 * A body is charged for the bytes received, so a large `Content-Length` alone costs nothing. Once memory is short, a
 * large body is paused until its whole length can be reserved. It can then finish whatever the others do, so half-read
 * bodies never deadlock. Small bodies are never paused: the body that has been idle longest is refused to make room.
 * Such refusals alone would bound memory, but would also fail healthy uploads that are slow enough to overlap.
 */
export class UploadBudget {
  /** The bytes held by each body without a reservation. The body that has been idle longest comes first. */
  readonly #unreserved = new Map<Unfinished, number>();
  readonly #reserved = new Map<Unfinished, Reservation>();
  /** The paused bodies in order of arrival, and how many checks each has waited. They are in `#unreserved` too. */
  readonly #waiting = new Map<Unfinished, number>();
  readonly #maxReserved: number;
  #unreservedBytes = 0;
  #reservedBytes = 0;
  #timer: NodeJS.Timeout | undefined;

  static of(core: BridgeCore): UploadBudget {
    const budget = budgets.get(core) ?? new UploadBudget(core.settings.maxBodyBytes);
    budgets.set(core, budget);
    return budget;
  }

  constructor(maxBodyBytes: number) {
    this.#maxReserved = Math.max(MAX_RESERVED, 4 * maxBodyBytes);
  }

  /** Records that a body has grown. Returns false if it has to wait for `resume`. */
  charge(body: Unfinished): boolean {
    if (this.#reserved.has(body)) return true;
    this.#dropUnreserved(body);
    this.#unreserved.set(body, body.size);
    this.#unreservedBytes += body.size;
    const isSmall = body.length === undefined ? body.size <= FIRST_BYTES : body.length <= SMALL;
    if (!isSmall && this.#unreservedBytes > PLENTY && !this.#waiting.has(body) && !this.#reserve(body)) {
      this.#waiting.set(body, 0);
      this.#timer ??= setInterval(() => this.#check(), CHECK_INTERVAL).unref();
    }
    if (this.#unreservedBytes > MAX_UNRESERVED) this.#makeRoom();
    return !this.#waiting.has(body);
  }

  /** Frees the share of a body that is complete or abandoned, and resumes the waiting bodies that now fit. */
  release(body: Unfinished): void {
    this.#dropUnreserved(body);
    this.#waiting.delete(body);
    const reservation = this.#reserved.get(body);
    if (!reservation) return;
    this.#reserved.delete(body);
    this.#reservedBytes -= reservation.bytes;
    // The shortest bodies go first, so that a modest upload does not queue behind hundreds that will never finish.
    for (const next of [...this.#waiting.keys()].sort((a, b) => needOf(a) - needOf(b))) {
      if (!this.#reserve(next)) return;
      this.#waiting.delete(next);
      next.resume();
    }
  }

  #reserve(body: Unfinished): boolean {
    const bytes = needOf(body);
    if (this.#reservedBytes + bytes > this.#maxReserved) return false;
    this.#dropUnreserved(body);
    this.#reserved.set(body, { bytes, sizeAtProgress: body.size, slowChecks: 0 });
    this.#reservedBytes += bytes;
    return true;
  }

  #dropUnreserved(body: Unfinished): void {
    this.#unreservedBytes -= this.#unreserved.get(body) ?? 0;
    this.#unreserved.delete(body);
  }

  #makeRoom(): void {
    for (const body of this.#unreserved.keys()) {
      if (this.#unreservedBytes <= MAX_UNRESERVED) return;
      body.refuse('too many request bodies are being read at once');
    }
  }

  #check(): void {
    for (const [body, reservation] of [...this.#reserved]) {
      if (body.size - reservation.sizeAtProgress >= MIN_PROGRESS) {
        reservation.sizeAtProgress = body.size;
        reservation.slowChecks = 0;
      } else if (this.#waiting.size > 0 && ++reservation.slowChecks >= MAX_SLOW_CHECKS) {
        body.refuse('the request body came too slowly while others were waiting to be read');
      }
    }
    for (const [body, checks] of this.#waiting) {
      if (checks < MAX_WAITING_CHECKS) this.#waiting.set(body, checks + 1);
      else body.refuse('the request body waited too long for its turn to be read');
    }
    if (this.#waiting.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
