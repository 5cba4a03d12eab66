/** How many items a worker may be ahead of the reader. */
export const WINDOW = 32;
/** After a large item, the window for a worker that counts only items opens again at this rate for each small one. */
const SIZE_DECAY = 0.9;

/**
 * Decides how many items of one stream the worker may have sent in all.
 *
 * A worker that also counts bytes says so on each item after which it waits for that reason. It is always granted
 * `WINDOW` items more than have been read, from which it works out the bytes that are unread. Any other worker is
 * granted as many items as would fill `windowBytes`, judging by the latest ones.
 */
export class Credit {
  granted = WINDOW;
  received = 0;
  read = 0;
  #countsBytes = false;
  #itemSize = 0;
  #bytesSinceGrant = 0;
  /** The earlier grants that the worker has not passed. It stops at one of them if it has missed those that followed. */
  readonly #earlierGrants: number[] = [];
  /** The credit that the worker had when it began to wait for its bytes to be read, if its latest item said so. */
  #waitsWith: number | undefined;

  constructor(readonly windowBytes: number) {}

  /** Returns whether there is a new grant to send. */
  itemReceived(size: number, waitsWith: number | undefined): boolean {
    this.received++;
    this.#itemSize = Math.max(size, this.#itemSize * SIZE_DECAY);
    this.#waitsWith = waitsWith;
    while ((this.#earlierGrants[0] ?? Infinity) < this.received) this.#earlierGrants.shift();
    if (waitsWith === undefined || this.#countsBytes) return false;
    this.#countsBytes = true;
    return this.#grant(this.read + WINDOW);
  }

  /** Returns whether there is a new grant to send. `awaited` says that the worker began to wait after this item. */
  itemRead(size: number, awaited: boolean): boolean {
    this.read++;
    this.#bytesSinceGrant += size;
    const window = this.#countsBytes ? WINDOW : Math.min(WINDOW, Math.ceil(this.windowBytes / this.#itemSize));
    const upTo = this.read + window;
    const freesBytes = this.#countsBytes && (awaited || this.#bytesSinceGrant >= this.windowBytes / 2);
    return (freesBytes || upTo - this.granted >= window / 2) && this.#grant(upTo);
  }

  /** Whether the worker has stopped just where it would if the latest grant had been lost. */
  get mayBeMissed(): boolean {
    return this.#earlierGrants[0] === this.received || (this.#waitsWith ?? Infinity) < this.granted;
  }

  #grant(upTo: number): boolean {
    if (upTo <= this.granted) return false;
    if (this.granted >= this.received) this.#earlierGrants.push(this.granted);
    this.granted = upTo;
    this.#bytesSinceGrant = 0;
    return true;
  }
}
